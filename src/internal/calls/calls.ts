import { Cancellation } from "../../common/errors.ts";

/** Calls `start`, and turns a throw or a plain value into a promise: a parent may be written by hand. */
export function attempt<T>(start: () => T | PromiseLike<T>): Promise<T> {
  try {
    return Promise.resolve(start());
  } catch (error) {
    return Promise.reject(error);
  }
}

/** Does nothing. As a rejection handler, it says that the failure is reported elsewhere. */
export function ignore(): void {}

/**
 * A promise that settles as `call` does, after `onSettled`. It is a new one, so a failure that nobody
 * handles stays unhandled, unless it is the cancellation of an inner arena.
 */
export function follow<T>(call: Promise<T>, onSettled: (succeeded: boolean) => void): Promise<T> {
  const followed: Promise<T> = call.then(
    (value) => {
      onSettled(true);
      return value;
    },
    (error: unknown) => {
      onSettled(false);
      if (error instanceof Cancellation) followed.catch(ignore);
      throw error;
    },
  );
  return followed;
}

/** The methods that end a pool or a channel. */
export interface AsyncEnding extends AsyncDisposable {
  /** Ends the resource; new work then gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): Promise<void>;
}

/** Offers one function under both of the names that end a resource. */
export function asyncEnding(dispose: () => Promise<void>): AsyncEnding {
  return { dispose, [Symbol.asyncDispose]: dispose };
}

/** Ends a resource once. Every call of `dispose` returns the promise of the first. */
export class Disposal {
  readonly #end: () => Promise<void>;
  #ended: Promise<void> | undefined;

  constructor(end: () => Promise<void>) {
    this.#end = end;
  }

  get hasBegun(): boolean {
    return this.#ended !== undefined;
  }

  /** What the resource offers its owner. */
  ownerMethods(): AsyncEnding {
    return asyncEnding(() => (this.#ended ??= this.#end()));
  }
}

/** Whether `await` would wait for `value`. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}
