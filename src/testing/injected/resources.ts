import type { Allocator } from "../../allocator/allocator.ts";
import { follow } from "../../internal/calls/calls.ts";
import type { PerThread } from "../../pool/per-thread.ts";
import type { ThreadPool } from "../../pool/pool.ts";
import { isTask, type Task, type TaskContext } from "../../pool/task.ts";
import { type TestResources, testingResources } from "../resources.ts";
import type { InCheck, Watcher } from "./watcher.ts";

/** What a check gives to its function. */
export interface InjectedResources {
  readonly resources: TestResources;
  /** Resolves when the pool has no run left, so that a task which nobody awaits is checked too. */
  idle(): Promise<void>;
}

/** Keeps the heap under `allocator` from reporting itself. */
function trust(allocator: Allocator, watcher: Watcher): void {
  for (const key of ["alloc", "realloc"] as const) {
    const method = allocator[key];
    const value = (...args: unknown[]): unknown =>
      watcher.muted(() => Reflect.apply(method, allocator, args));
    Object.defineProperty(allocator, key, { value, writable: true, configurable: true });
  }
}

/** The testing resources, with their own memory trusted and the user's code on the pool watched. */
export function injectedResources(watcher: Watcher, inCheck: InCheck): InjectedResources {
  const resources = testingResources();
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
    const uses = task.uses && Object.entries(task.uses).map(([key, part]) => [key, watchedPart(part)]);
    const fn = (input: I, context: TaskContext, ...rest: []): O | PromiseLike<O> => {
      trust(context.allocator, watcher);
      return task.fn(input, context, ...rest);
    };
    return { ...task, fn, ...(uses && { uses: Object.fromEntries(uses) }) };
  }

  const pool: ThreadPool = resources.pool;
  const { run } = pool;
  pool.run = (task, input, options) => {
    const result = run(isTask(task as unknown) ? watchedTask(task) : task, input, options);
    runs.add(result);
    return follow(result, () => runs.delete(result));
  };
  trust(resources.allocator, watcher);
  return {
    resources,
    async idle() {
      while (runs.size > 0) await Promise.allSettled(runs);
    },
  };
}
