import { follow, ignore } from "./calls.ts";

/** Counts unsettled calls, so that a disposal can wait for them. */
export class PendingCalls {
  #count = 0;
  #onIdle: () => void = ignore;

  /** Returns a promise that settles as `call` does. */
  add<T>(call: Promise<T>): Promise<T> {
    this.#count++;
    return follow(call, this.#leave);
  }

  /** Resolves once no call is unsettled. Only one caller may wait. */
  async idle(): Promise<void> {
    if (this.#count > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve));
  }

  readonly #leave = (): void => {
    if (--this.#count === 0) this.#onIdle();
  };
}
