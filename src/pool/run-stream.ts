import { queueChannel } from "../channel/queue.ts";
import { show } from "../common/text.ts";
import { watchAbort } from "../internal/calls/abort.ts";
import { Withdrawal } from "../internal/calls/call-scope.ts";
import { ignore } from "../internal/calls/calls.ts";
import { isGenerator } from "./generator.ts";
import { checkPool, optionsFor, type RunOptions, runChecker, type ThreadPool } from "./pool.ts";
import type { Task } from "./task.ts";

const checkStream = /* @__PURE__ */ runChecker("runStream", ["channel"]);

/** The key of a mark on an error that no caller got, because it came after the last value that the loop wanted. */
const DROPPED = /* @__PURE__ */ Symbol.for("allokit.dropped");

function markDropped(error: unknown): void {
  Reflect.defineProperty(Object(error), DROPPED, { value: true });
}

/** Whether a `runStream` loop was left before it could get this error. A failure sweep must not expect it. */
export function wasDropped(error: unknown): boolean {
  return DROPPED in Object(error);
}

/**
 * Runs a generator task, and gives the values that it yields as an async iterable. The run starts when the loop
 * does. A slow loop holds the task back. Leaving the loop aborts the run, and waits until the task has stopped.
 *
 * If a pool that you wrote ignores `channel` and returns the generator itself, the loop throws.
 *
 * @example for await (const row of runStream(pool, rows, file)) await save(row);
 */
export function runStream<I, O, Y>(
  pool: ThreadPool,
  task: Task<I, O, Y>,
  input: I,
  options?: Omit<RunOptions, "channel">,
): AsyncGenerator<Y, O | undefined, undefined> {
  // With no capacity, a send resolves when the loop takes its value.
  const queue = queueChannel<Y>({ capacity: 0 });
  const values = queue[Symbol.asyncIterator]();
  const controller = new AbortController();
  let run: Promise<O> | undefined;
  let isOver = false;

  function abort(reason: unknown): void {
    controller.abort(reason);
    queue.close();
  }

  async function execute(): Promise<O> {
    checkPool("runStream: pool", pool);
    const settings = checkStream(task, options);
    settings.signal?.throwIfAborted();
    const unwatch = settings.signal && watchAbort(settings.signal, abort);
    try {
      const channel = (value: Y): Promise<void> => queue(value);
      const result = await pool.run(task, input, {
        ...optionsFor(settings),
        signal: controller.signal,
        channel,
      });
      if (!isGenerator(result)) return result;
      throw new TypeError(
        `runStream: the pool ignored the option "channel", and did not iterate ${show(task.name)}`,
      );
    } finally {
      unwatch?.();
    }
  }

  /** The run's outcome goes to the first `next` that finds no more values, unless the loop was left. */
  async function finish(): Promise<IteratorReturnResult<O | undefined>> {
    await run?.catch(ignore);
    const outcome = isOver ? undefined : run;
    isOver = true;
    return { done: true, value: await outcome };
  }

  async function leave(): Promise<void> {
    if (!isOver) run?.catch(markDropped);
    isOver = true;
    abort(new Withdrawal(`The loop over task ${show(task?.name)} ended early`));
    await finish();
  }

  const valueOrEnd = (step: IteratorResult<Y>): IteratorResult<Y> | ReturnType<typeof finish> =>
    step.done ? finish() : step;

  // Not an async generator, whose `return` would wait behind a `next` that the task may never answer.
  return {
    next() {
      if (run === undefined && !isOver) {
        run = execute();
        const close = (): void => queue.close();
        run.then(close, close);
      }
      return values.next().then(valueOrEnd);
    },
    return: (value) => leave().then(async () => ({ done: true, value: await value })),
    throw: (error) => leave().then(() => Promise.reject(error)),
    [Symbol.asyncDispose]: leave,
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
