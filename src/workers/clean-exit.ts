import { after, afterTurn, type Cancel } from "../platform/clock.ts";
import { detached } from "../platform/context.ts";

/** How long a worker has to exit. It needs longer only if code that a task left behind keeps it busy. */
const EXIT_TIMEOUT_MS = 2000;

/** How long it has if it is known to have output or a profile to write. */
const WRITE_TIMEOUT_MS = 15_000;

/** The pool's side of a worker's exit: how long to wait for it, and whether the program's end must wait too. */
export class CleanExit {
  /** Whether killing the worker would lose something that it has to write. */
  isNeeded = false;
  readonly #retire: () => void;
  #cancel: Cancel | undefined;
  #isClosed = false;

  /** `retire` has the pool end the worker as soon as that is idle. */
  constructor(retire: () => void) {
    this.#retire = retire;
  }

  /** Notes that the worker has something to write. If the program ends without disposal, it retires the worker first. */
  require(): void {
    if (this.isNeeded || this.#isClosed) return;
    this.isNeeded = true;
    // Each worker adds a listener, and Node would take more than ten for a leak. A maximum of 0 means none.
    if (process.getMaxListeners() > 0) process.setMaxListeners(process.getMaxListeners() + 1);
    process.once("beforeExit", this.#retire);
  }

  /** Call it once the worker has been told to exit. `onLate` is called unless `close` comes in time. */
  begin(onLate: (timeoutMs: number) => void): void {
    const timeoutMs = this.isNeeded ? WRITE_TIMEOUT_MS : EXIT_TIMEOUT_MS;
    // The turn lets in news of a worker that exited while this thread was busy.
    const onTime = (): void => afterTurn(() => this.#isClosed || onLate(timeoutMs));
    if (!this.#isClosed) this.#cancel ??= detached(() => after(timeoutMs, onTime));
  }

  /** Call it once, when the worker has ended. */
  close(): void {
    this.#cancel?.();
    this.#isClosed = true;
    if (!this.isNeeded) return;
    process.off("beforeExit", this.#retire);
    if (process.getMaxListeners() > 1) process.setMaxListeners(process.getMaxListeners() - 1);
  }
}
