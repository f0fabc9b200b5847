import { type Prioritized, PriorityList } from "../priority-list.ts";
import { watchAbort } from "./abort.ts";
import { type WaitWatcher, waitHook } from "./wait-hook.ts";

/** A call that waits in a `WaitQueue`. */
export interface Waiter<W> extends Prioritized<W> {
  /** If it aborts first, the waiter is removed and `reject` gets the reason. */
  readonly signal?: AbortSignal | undefined;
  readonly reject?: (reason: unknown) => void;
  /** The `select` that it is a case of. */
  readonly select?: object | undefined;
  /** Set by the queue. */
  unwatch?: (() => void) | undefined;
}

/** Describes a waiter, as `DescribeWait` does. */
export type DescribeWaiter<W> = (at: string, waiter: W) => string;

/** Calls that wait, by priority and then in order. Each leaves once: it is aborted, or its owner removes it. */
export class WaitQueue<W extends Waiter<W>> extends PriorityList<W> {
  readonly #hook = waitHook();
  readonly #describe: DescribeWaiter<W> | undefined;
  readonly #afterAbort: ((waiter: W) => void) | undefined;

  /** Without `describe`, a test's report of a deadlock leaves its waiters out. */
  constructor(describe: DescribeWaiter<W> | undefined, afterAbort?: (waiter: W) => void) {
    super();
    this.#describe = describe;
    this.#afterAbort = afterAbort;
  }

  /** Adds a waiter whose signal has not aborted yet. */
  override push(waiter: W): void {
    super.push(waiter);
    this.#watch(waiter);
  }

  /** Puts a waiter back at the front. Its signal must not have aborted. */
  override unshift(waiter: W): void {
    super.unshift(waiter);
    this.#watch(waiter);
  }

  override remove(waiter: W): void {
    waiter.unwatch?.();
    super.remove(waiter);
  }

  /** Removes and rejects every waiter. */
  rejectAll(error: unknown): void {
    while (this.length > 0) this.shift()?.reject?.(error);
  }

  #watch(waiter: W): void {
    if (waiter.signal !== undefined) this.#watchSignal(waiter, waiter.signal);
    if (this.#hook.watcher !== undefined) this.#list(waiter, this.#hook.watcher);
  }

  #watchSignal(waiter: W, signal: AbortSignal): void {
    waiter.unwatch = watchAbort(signal, () => {
      this.remove(waiter);
      waiter.reject?.(signal.reason);
      this.#afterAbort?.(waiter);
    });
  }

  #list(waiter: W, watcher: WaitWatcher): void {
    const describe = this.#describe;
    const end = describe && watcher.begin(this, (at) => describe(at, waiter), waiter.select);
    if (end === undefined) return;
    const { unwatch } = waiter;
    waiter.unwatch = () => {
      unwatch?.();
      end(waiter.signal?.aborted === true);
    };
  }
}
