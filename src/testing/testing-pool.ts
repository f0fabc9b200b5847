import type { Allocator } from "../allocator/allocator.ts";
import { HeapAllocator } from "../allocator/heap.ts";
import { checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { asyncEnding, ignore } from "../internal/calls/calls.ts";
import { failuresOfDisposing, throwFailures } from "../internal/dispose.ts";
import { cloneValue } from "../internal/serialize/clone.ts";
import { type InlinePool, openInlinePool } from "../pool/inline.ts";
import type { Crossing } from "../pool/inline-thread.ts";
import { checkedRun, type ThreadPool } from "../pool/pool.ts";
import { type TrackingPool, trackingPool } from "../pool/tracking.ts";
import { debugAllocator } from "./debug-allocator.ts";
import { checkNotFreed, shareRecords } from "./freed-memory.ts";
import { reportingFaults } from "./sanitizer-faults.ts";
import { watchingRuns } from "./watched-runs.ts";

function checkCrossing(value: unknown, verb: string, taskName: string): void {
  checkNotFreed(value, `was ${verb} task ${show(taskName)}`);
}

function cloneChecked(
  value: unknown,
  transfer: readonly unknown[] | undefined,
  verb: string,
  taskName: string,
): unknown {
  checkCrossing(value, verb, taskName);
  const clone = cloneValue(value, transfer);
  shareRecords(value, clone);
  return clone;
}

/** What a check may change in the default testing pool. */
export interface InlineTestingOptions {
  /** What lies under the debug allocator that gives tasks their scratch memory. */
  parent?: Allocator;
  /** What lies over it. */
  wrap?: (scratch: Allocator) => Allocator;
  /** Makes the pool that runs the tasks. */
  open?: (scratch: Allocator, cross: Crossing) => InlinePool;
}

function openPlain(allocator: Allocator, cross: Crossing): InlinePool {
  return openInlinePool({ allocator }, cross).pool;
}

/** The default testing pool. */
export function inlineTestingPool({
  parent,
  wrap,
  open = openPlain,
}: InlineTestingOptions = {}): TrackingPool {
  const scratch = debugAllocator(parent ?? new HeapAllocator(), { name: "scratch memory" });
  const pool = open(wrap?.(scratch) ?? scratch, cloneChecked);
  const watched = watchingRuns(pool);
  const tracker = trackingPool(watched, { stacks: true });
  const { assertNoLeaks, dispose } = tracker;
  return Object.assign(tracker, {
    assertNoLeaks() {
      scratch.check();
      assertNoLeaks();
    },
    ...asyncEnding(async () => {
      watched.end();
      const isIdle = tracker.stats().pending === 0;
      const end = async (): Promise<void> => {
        await pool.dispose();
        const [failure] = await failuresOfDisposing([scratch]);
        // One bug in a task damages a block in each of its runs.
        if (failure !== undefined) throw failure instanceof AggregateError ? failure.errors[0] : failure;
      };
      // A leaked run may never settle, so its report does not wait for it.
      if (!isIdle) end().catch(ignore);
      const steps = [{ dispose: isIdle ? end : () => scratch.check() }, { dispose }];
      throwFailures(await failuresOfDisposing(steps), "disposing a testing pool");
    }),
  });
}

/**
 * Creates a pool for tests, which reports a run that was not awaited and an input that was already freed.
 *
 * Without a `parent`, tasks run on the calling thread, and their scratch memory gets the checks of a
 * `debugAllocator`. Disposal then also closes the tasks' `perThread` values.
 *
 * A freed input is found if it is a block of a testing or debug allocator, of an arena or a slab over one, or a
 * stale `items` or `columns`. A subarray of a block that shares its buffer is found only while the block is in the
 * quarantine, or until an arena or a slab gives its memory out again. Nothing is found behind a getter, or in a
 * bare `ArrayBuffer`.
 *
 * @example await using pool = testingPool();
 */
export function testingPool(parent?: ThreadPool, ...none: []): TrackingPool {
  checkNoOptions("testingPool", none, "For a limit, use cappedPool");
  if (parent === undefined) return inlineTestingPool();
  const tracker = reportingFaults(trackingPool(parent, { stacks: true }));
  const { run } = tracker;
  tracker.run = checkedRun((task, input, _settings, given) => {
    checkCrossing(input, "passed to", task.name);
    return run(task, input, given);
  }, parent);
  return tracker;
}
