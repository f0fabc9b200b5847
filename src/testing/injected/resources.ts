import { type Allocator, chargeSymbol } from "../../allocator/allocator.ts";
import { chargeThrough } from "../../allocator/charge.ts";
import { HeapAllocator } from "../../allocator/heap.ts";
import { forward } from "../../channel/channel.ts";
import { follow } from "../../internal/calls/calls.ts";
import type { PerThread } from "../../pool/per-thread.ts";
import { checkedRun, dimensions, type ThreadPool } from "../../pool/pool.ts";
import type { Task } from "../../pool/task.ts";
import { type Optional, type Resources, type TestResources, testingResources } from "../resources.ts";
import type { InCheck, Watcher } from "./watcher.ts";

/** What a check gives to its function. */
export interface InjectedResources {
  readonly resources: TestResources;
  /** Resolves when the pool has no run left, so that a task which nobody awaits is checked too. */
  idle(): Promise<void>;
}

/** `parent`, whose own use of memory is not reported. */
function mutedAllocator(parent: Allocator, watcher: Watcher): Allocator {
  return {
    alloc: (type, length, options) => watcher.muted(() => parent.alloc(type, length, options)),
    realloc: (block, length, options) => watcher.muted(() => parent.realloc(block, length, options)),
    free: (block) => watcher.muted(() => parent.free(block)),
    [chargeSymbol]: (bytes) => watcher.muted(() => chargeThrough(parent, bytes)),
  };
}

/** `parent`, which may start threads or use the network. A task that it calls on this thread is checked all the same. */
function unwatchedPool(parent: ThreadPool, watcher: Watcher, inCheck: InCheck): ThreadPool {
  return {
    ...dimensions(parent.concurrency, parent.capacity),
    run: checkedRun((task, input, _settings, given) => {
      const fn: typeof task.fn = (...args) => {
        const [, context] = args;
        const value = mutedAllocator(context.allocator, watcher);
        Object.defineProperty(context, "allocator", { value, configurable: true });
        return inCheck(() => task.fn(...args));
      };
      return watcher.unwatched(() => parent.run({ ...task, fn }, input, given));
    }, parent),
  };
}

/** The testing resources, set up so that their own memory is not reported and the user's code on the pool is. */
export function injectedResources(
  watcher: Watcher,
  inCheck: InCheck,
  parents: Optional<Resources>,
): InjectedResources {
  const heap = mutedAllocator(new HeapAllocator(), watcher);
  const { allocator, channel } = parents;
  const resources = testingResources(
    {
      allocator: allocator ? mutedAllocator(allocator, watcher) : heap,
      pool: parents.pool && unwatchedPool(parents.pool, watcher, inCheck),
      channel:
        channel &&
        ((message, options) => watcher.unwatched(() => forward(channel, message, options?.signal))),
    },
    { parent: heap },
  );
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
