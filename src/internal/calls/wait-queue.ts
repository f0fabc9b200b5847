import { type Prioritized, PriorityList } from "../priority-list.ts";
import { watchAbort } from "./abort.ts";

/** A call that waits in a `WaitQueue`. */
export interface Waiter<W> extends Prioritized<W> {
  /** If it aborts first, the waiter is removed and `reject` gets the reason. */
  readonly signal?: AbortSignal | undefined;
  readonly reject?: (reason: unknown) => void;
  /** Set by the queue. */
  unwatch?: (() => void) | undefined;
}

/** Calls that wait, by priority and then in order. Each leaves once: it is aborted, or its owner removes it. */
export class WaitQueue<W extends Waiter<W>> extends PriorityList<W> {
  readonly #afterAbort: (() => void) | undefined;

  constructor(afterAbort?: () => void) {
    super();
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

  /** The first waiter that is not aborted. A signal's earlier listeners run before the queue hears of it. */
  firstLive(): W | undefined {
    while (this.first?.signal?.aborted) this.#abort(this.first);
    return this.first;
  }

  /** Removes and rejects every waiter. */
  rejectAll(error: unknown): void {
    while (this.length > 0) this.shift()?.reject?.(error);
  }

  #watch(waiter: W): void {
    if (waiter.signal === undefined) return;
    waiter.unwatch = watchAbort(waiter.signal, () => {
      this.#abort(waiter);
      this.#afterAbort?.();
    });
  }

  #abort(waiter: W): void {
    this.remove(waiter);
    waiter.reject?.(waiter.signal?.reason);
  }
}
