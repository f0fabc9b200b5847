import { countLimit } from "../common/options.ts";
import { show } from "../common/text.ts";
import { sharedController, watchAbort } from "../internal/calls/abort.ts";
import { attempt, ignore } from "../internal/calls/calls.ts";
import { findSanitizer } from "../platform/sanitizer.ts";
import { checkPool, optionsFor, type RunOptions, runChecker, type ThreadPool } from "./pool.ts";
import type { Task } from "./task.ts";

/** The options of `parallelMap`. The limits, `priority` and `onReport` apply to each run. */
export interface ParallelMapOptions extends Omit<RunOptions, "transfer" | "channel"> {
  /** The most runs that may be unsettled at once. The pool's `capacity` limits it too. Default: 1024. */
  concurrency?: number | undefined;
}

const checkMap = /* @__PURE__ */ runChecker("parallelMap", ["transfer", "channel"], ["concurrency"]);

/** Wide enough for the pool to work in batches. */
const DEFAULT_WINDOW = 1024;

/** The runs of one `parallelMap`, and its first failure. */
class Window<O> {
  readonly results: O[] = [];
  readonly controller = sharedController();
  pending = 0;
  failure: { readonly error: unknown } | undefined;
  #wake: () => void = ignore;

  /** Adds a run, whose result takes the next place. */
  add(run: Promise<O>): void {
    const index = this.results.push(undefined as O) - 1;
    this.pending++;
    run.then(
      (result) => {
        this.results[index] = result;
        this.pending--;
        this.#wake();
      },
      (error: unknown) => {
        this.pending--;
        this.fail(error);
      },
    );
  }

  /** Keeps the first failure and cancels every run. */
  fail(error: unknown): void {
    this.failure ??= { error };
    this.controller.abort(error);
    this.#wake();
  }

  /** Resolves when a run settles or something fails. */
  change(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  /** The next input, or `undefined` if something fails first: a source may never answer. */
  read<I>(next: Promise<IteratorResult<I>>): Promise<IteratorResult<I> | undefined> {
    return new Promise((resolve, reject) => {
      this.#wake = () => this.failure && resolve(undefined);
      next.then(resolve, reject);
      this.#wake();
    });
  }
}

async function feed<I, O>(
  window: Window<O>,
  width: number,
  inputs: Iterable<I> | AsyncIterable<I>,
  start: (input: I) => Promise<O>,
): Promise<void> {
  const isAsync = Symbol.asyncIterator in Object(inputs);
  const source = isAsync
    ? (inputs as AsyncIterable<I>)[Symbol.asyncIterator]()
    : (inputs as Iterable<I>)[Symbol.iterator]();
  while (window.failure === undefined) {
    if (window.pending >= width) {
      await window.change();
      continue;
    }
    const step = isAsync
      ? await window.read(Promise.resolve(source.next()))
      : (source.next() as IteratorResult<I>);
    if (step === undefined) {
      // A generator closes only after the read that it is stuck in, so this cannot be waited for.
      attempt(() => source.return?.()).catch(ignore);
      return;
    }
    if (step.done) return;
    if (window.failure === undefined) window.add(attempt(() => start(step.value)));
  }
  await source.return?.();
}

/**
 * Runs a task on every input, and resolves to the results in order. It reads the next input only when it may
 * start another run. If a run fails, it cancels the others, waits until they have stopped, and rejects.
 *
 * It never has more runs unsettled than the pool's `capacity`.
 *
 * @example await parallelMap(pool, double, [1, 2, 3]); // [2, 4, 6]
 */
export async function parallelMap<I, O>(
  pool: ThreadPool,
  task: Task<I, O>,
  inputs: Iterable<I> | AsyncIterable<I>,
  options?: ParallelMapOptions,
): Promise<O[]> {
  checkPool("parallelMap: pool", pool);
  const settings = checkMap(task, options);
  if (!(Symbol.iterator in Object(inputs) || Symbol.asyncIterator in Object(inputs))) {
    throw new TypeError(`parallelMap: inputs must be iterable, got ${show(inputs)}`);
  }
  const { concurrency = Math.max(DEFAULT_WINDOW, pool.concurrency), signal } = options ?? {};
  const width = Math.min(countLimit("parallelMap: concurrency", concurrency, 1), pool.capacity ?? Infinity);
  signal?.throwIfAborted();
  if (ArrayBuffer.isView(inputs)) findSanitizer()?.checkPassed(inputs, "parallelMap");

  const window = new Window<O>();
  const each: RunOptions = { ...optionsFor(settings), signal: window.controller.signal };
  const unwatch = signal && watchAbort(signal, (reason) => window.fail(reason));
  await feed(window, width, inputs, (input) => pool.run(task, input, each)).catch((error: unknown) =>
    window.fail(error),
  );
  while (window.pending > 0) await window.change();
  unwatch?.();
  if (window.failure !== undefined) throw window.failure.error;
  return window.results;
}
