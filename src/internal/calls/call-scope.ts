import { Cancellation, disposedError } from "../../common/errors.ts";
import { labelOf } from "../../common/text.ts";
import { detached } from "../../platform/context.ts";
import { sharedController, watchAbort } from "./abort.ts";
import { type AsyncEnding, asyncEnding, attempt, ignore } from "./calls.ts";

/** What the owner of an arena pool or channel can do with it. */
export interface CallArena extends AsyncEnding {
  /**
   * Waits until all calls have settled. If one fails, it cancels the others, waits for them, and rejects
   * with that first error. The arena can then be used again.
   */
  join(): Promise<void>;
  /** Cancels all unfinished calls with `ERR_DISPOSED`, and waits until they have stopped. */
  reset(): Promise<void>;
  /** As `reset()`, but new work then gets `ERR_DISPOSED` too. */
  dispose(): Promise<void>;
}

/** Why a caller aborts a call whose outcome it no longer wants. An arena below does not count that as a failure. */
export class Withdrawal extends Cancellation {
  /** @internal */
  static override readonly allokitKind: string = "Withdrawal";
}

/** Unsettled calls that were given the same signal. They share a controller, which is expensive to create. */
interface Group {
  readonly callerSignal: AbortSignal | undefined;
  readonly controller: AbortController;
  readonly unwatch: (() => void) | undefined;
  pending: number;
  /** Set once the arena has cancelled the group, and called when its last call has settled. */
  stopped?: () => void;
}

/** One `join()` in progress, shared by all who call it meanwhile. */
interface Join {
  readonly done: Promise<void>;
  failure?: { readonly error: unknown; readonly reason: Withdrawal };
}

/** Node's own APIs wrap a signal's reason in an `AbortError`, and a hand-written parent may too. */
function isWithdrawn(error: unknown, { reason }: AbortSignal): boolean {
  if (!(reason instanceof Withdrawal)) return false;
  const { cause, name } = Object(error) as Partial<Error>;
  return error === reason || cause === reason || name === "AbortError";
}

/** Owns asynchronous calls, to wait for or cancel them together. Arena pools and channels use it. */
export class CallScope {
  readonly #label: string;
  readonly #groups = new Map<AbortSignal | undefined, Group>();
  #pending = 0;
  #onIdle: (() => void) | undefined;
  #join: Join | undefined;
  /** Resolves once every call cancelled so far has settled. */
  #stopped: Promise<void> | undefined;
  #disposed = false;

  constructor(name: string | undefined) {
    this.#label = labelOf("Arena", name);
  }

  /** Calls `start` with a signal that aborts with the caller's, or when the arena cancels. */
  call<T>(signal: AbortSignal | undefined, start: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (this.#disposed) return Promise.reject(disposedError(this.#label));
    const group = this.#groups.get(signal) ?? this.#openGroup(signal);
    group.pending++;
    this.#pending++;
    // Work that arrives while a failed join waits would keep that from ever ending.
    if (this.#join?.failure !== undefined) this.#cancel(this.#join.failure.reason);
    const inner = attempt(() => {
      group.controller.signal.throwIfAborted();
      return start(group.controller.signal);
    });
    // Settled by hand, so that the caller's own handlers run before a waiting join does.
    const outer = new Promise<T>((resolve, reject) => {
      inner.then(
        (value) => {
          resolve(value);
          this.#settled(group);
        },
        (error: unknown) => {
          const { signal } = group.controller;
          const withdrawn = isWithdrawn(error, signal);
          if (withdrawn || error instanceof Cancellation || this.#join !== undefined) outer.catch(ignore);
          reject(withdrawn ? signal.reason : error);
          if (!withdrawn) this.#failJoin(error);
          this.#settled(group);
        },
      );
    });
    return outer;
  }

  /** What the wrapper offers its owner. */
  ownerMethods(): CallArena {
    return {
      join: () => {
        this.#join ??= { done: Promise.resolve().then(() => this.#waitForAll()) };
        return this.#join.done;
      },
      reset: () => this.#end("it was reset"),
      ...asyncEnding(() => {
        this.#disposed = true;
        return this.#end("it was disposed");
      }),
    };
  }

  #openGroup(callerSignal: AbortSignal | undefined): Group {
    const controller = sharedController();
    let unwatch: (() => void) | undefined;
    if (callerSignal?.aborted) controller.abort(callerSignal.reason);
    else if (callerSignal) unwatch = watchAbort(callerSignal, (reason) => controller.abort(reason));
    const group: Group = { callerSignal, controller, unwatch, pending: 0 };
    this.#groups.set(callerSignal, group);
    return group;
  }

  #settled(group: Group): void {
    if (--group.pending === 0) {
      group.unwatch?.();
      if (group.stopped !== undefined) group.stopped();
      else if (group.callerSignal !== undefined) this.#groups.delete(group.callerSignal);
    }
    if (--this.#pending === 0) this.#onIdle?.();
  }

  async #waitForAll(): Promise<void> {
    while (this.#pending > 0) {
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve;
      });
    }
    const failure = this.#join?.failure;
    this.#join = this.#onIdle = undefined;
    if (failure !== undefined) throw failure.error;
  }

  #failJoin(error: unknown): void {
    if (this.#join === undefined || this.#join.failure !== undefined) return;
    const reason = this.#cancellation("another one failed", { cause: error });
    this.#join.failure = { error, reason };
    this.#cancel(reason);
  }

  #end(why: string): Promise<void> {
    return this.#pending === 0 ? Promise.resolve(this.#stopped) : this.#cancel(this.#cancellation(why));
  }

  #cancellation(why: string, options?: ErrorOptions): Withdrawal {
    return new Withdrawal(`${this.#label} cancelled this call because ${why}`, options);
  }

  #cancel(reason: Withdrawal): Promise<void> {
    const groups = [...this.#groups.values()].filter((group) => group.pending > 0);
    this.#groups.clear();
    const waits = groups.map(
      (group) =>
        new Promise<void>((stopped) => {
          group.stopped = stopped;
        }),
    );
    this.#stopped = detached(() => Promise.all([this.#stopped, ...waits]).then(ignore));
    for (const group of groups) group.controller.abort(reason);
    return this.#stopped;
  }
}
