import { watchAbort } from "../internal/calls/abort.ts";
import { attempt, ignore } from "../internal/calls/calls.ts";
import { Cancellation } from "../internal/errors.ts";
import { show } from "../internal/text.ts";
import { isGenerator } from "./generator.ts";
import {
  checkPool,
  checkRun,
  optionsFor,
  type RunOptions,
  runOptionsWithout,
  type ThreadPool,
} from "./pool.ts";
import type { Task } from "./task.ts";

/** What the pool and the loop pass each other. A send resolves when the loop takes its value. */
class Handover<Y> {
  readonly offers: { readonly value: Y; readonly accept: () => void }[] = [];
  readonly controller = new AbortController();
  isSettled = false;
  hasLoopEnded = false;
  #wake: () => void = ignore;

  readonly channel = (value: Y): Promise<void> =>
    new Promise((accept) => {
      this.offers.push({ value, accept });
      this.#wake();
    });

  readonly onSettled = (): void => {
    this.isSettled = true;
    this.#wake();
  };

  /** Resolves when there is a value, or the run has settled. */
  change(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }
}

async function* iterate<I, O, Y>(
  pool: ThreadPool,
  task: Task<I, O, Y>,
  input: I,
  options: RunOptions | undefined,
  handover: Handover<Y>,
): AsyncGenerator<Y, O | undefined, undefined> {
  checkPool("runStream: pool", pool);
  const settings = checkRun(task, options, "runStream", runOptionsWithout("channel"));
  settings.signal?.throwIfAborted();
  const { controller } = handover;
  const { signal } = controller;
  const unwatch = settings.signal && watchAbort(settings.signal, (reason) => controller.abort(reason));
  const run = attempt(() =>
    pool.run(task, input, { ...optionsFor(settings), signal, channel: handover.channel }),
  );
  const settled = run.then(handover.onSettled, handover.onSettled);
  try {
    while (!signal.aborted && (handover.offers.length > 0 || !handover.isSettled)) {
      const offer = handover.offers.shift();
      if (offer === undefined) await handover.change();
      else {
        offer.accept();
        yield offer.value;
      }
    }
    const result = await run;
    if (!isGenerator(result)) return result;
    throw new TypeError(
      `runStream: the pool ignored the option "channel", and did not iterate ${show(task.name)}`,
    );
  } catch (error) {
    if (handover.hasLoopEnded) return undefined;
    throw error;
  } finally {
    unwatch?.();
    // A pool that a user wrote may wait for its send.
    for (const { accept } of handover.offers) accept();
    await settled;
  }
}

/**
 * Runs a generator task, and gives the values that it yields as an async iterable. The run starts when the loop
 * does. A slow loop holds the task back. Leaving the loop aborts the run, and waits until the task has stopped.
 *
 * @example for await (const row of runStream(pool, rows, file)) await save(row);
 */
export function runStream<I, O, Y>(
  pool: ThreadPool,
  task: Task<I, O, Y>,
  input: I,
  options?: Omit<RunOptions, "channel">,
): AsyncGenerator<Y, O | undefined, undefined> {
  const handover = new Handover<Y>();
  const iterator = iterate(pool, task, input, options, handover);
  // A generator's own `return` would wait behind a `next` that the task may never answer.
  for (const method of ["return", "throw"] as const) {
    const end = iterator[method].bind(iterator);
    iterator[method] = (argument: never) => {
      handover.hasLoopEnded = true;
      handover.controller.abort(new Cancellation(`The loop over task ${show(task?.name)} ended early`));
      return end(argument);
    };
  }
  return iterator;
}
