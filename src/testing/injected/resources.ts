import type { AllocOptions, Block, BlockType } from "../../allocator/allocator.ts";
import { HeapAllocator } from "../../allocator/heap.ts";
import { follow } from "../../internal/calls/calls.ts";
import type { PerThread } from "../../pool/per-thread.ts";
import { checkedRun } from "../../pool/pool.ts";
import type { Task } from "../../pool/task.ts";
import { type TestResources, testingResources } from "../resources.ts";
import type { InCheck, Watcher } from "./watcher.ts";

/** What a check gives to its function. */
export interface InjectedResources {
  readonly resources: TestResources;
  /** Resolves when the pool has no run left, so that a task which nobody awaits is checked too. */
  idle(): Promise<void>;
}

/** The heap under the injected resources. Unlike any other, it does not report itself. */
class InjectedHeap extends HeapAllocator {
  readonly #watcher: Watcher;

  constructor(watcher: Watcher) {
    super();
    this.#watcher = watcher;
  }

  override alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    return this.#watcher.muted(() => super.alloc(type, length, options));
  }
}

/** The testing resources, set up so that their own memory is not reported and the user's code on the pool is. */
export function injectedResources(watcher: Watcher, inCheck: InCheck): InjectedResources {
  const heap = new InjectedHeap(watcher);
  const resources = testingResources({ allocator: heap }, { parent: heap });
  const parts = new WeakMap<PerThread<unknown>, PerThread<unknown>>();
  const runs = new Set<Promise<unknown>>();

  // A pool opens these outside any caller's context. It knows them by identity, so each is wrapped once.
  function watchedPart(part: PerThread<unknown>): PerThread<unknown> {
    const watched = parts.get(part) ?? {
      open: (data) => inCheck(() => part.open(data)),
      close: (value) => inCheck(() => part.close?.(value)),
    };
    parts.set(part, watched);
    return watched;
  }

  function watchedTask<I, O>(task: Task<I, O>): Task<I, O> {
    if (task.uses === undefined) return task;
    const uses = Object.entries(task.uses).map(([key, part]) => [key, watchedPart(part)]);
    return { ...task, uses: Object.fromEntries(uses) };
  }

  const { pool } = resources;
  const { run } = pool;
  pool.run = checkedRun((task, input, _settings, given) => {
    const result = run(watchedTask(task), input, given);
    runs.add(result);
    return follow(result, () => runs.delete(result));
  }, pool);
  return {
    resources,
    async idle() {
      while (runs.size > 0) await Promise.allSettled(runs);
    },
  };
}
