import { after } from "../../platform/clock.ts";

/** How long a result waits for its task's output. The reader may have paused, or may be gone. */
const FLUSH_TIMEOUT_MS = 1000;

/** A worker's stdout and stderr. Both buffer what the reader has not taken yet, and lose it if the worker is killed. */
export class Output {
  readonly #stdout = process.stdout;
  readonly #stderr = process.stderr;
  /** Saved now, since a task may replace it. */
  readonly #exit = process.exit;
  readonly #onStall: () => void;
  /** Streams whose last flush has not finished. They are not waited for again until it has. */
  readonly #stalled = new Set<NodeJS.WriteStream>();

  /** `onStall` is called when a flush gives up, so that the pool knows not to kill this worker. */
  constructor(onStall: () => void) {
    this.#onStall = onStall;
  }

  /** Whether there is something to wait for. */
  isBehind(): boolean {
    return this.#lags(this.#stdout) || this.#lags(this.#stderr);
  }

  /** Resolves once the reader has taken all that was written, or after a second. */
  async flush(): Promise<void> {
    await Promise.all(
      [this.#stdout, this.#stderr].map((stream) => this.#lags(stream) && this.#flushOne(stream)),
    );
  }

  /** Ends this worker once all has been written, whatever timers and handles its tasks have left. */
  async exitWhenWritten(): Promise<void> {
    for (const stream of [this.#stdout, this.#stderr]) while (stream.writableCorked > 0) stream.uncork();
    await Promise.all(
      [this.#stdout, this.#stderr].map((stream) => stream.writableLength > 0 && written(stream)),
    );
    this.#exit(0);
  }

  #lags(stream: NodeJS.WriteStream): boolean {
    return stream.writableLength > 0 && !this.#stalled.has(stream);
  }

  #flushOne(stream: NodeJS.WriteStream): Promise<void> {
    this.#stalled.add(stream);
    return new Promise((resolve) => {
      const cancel = after(FLUSH_TIMEOUT_MS, () => {
        this.#onStall();
        resolve();
      });
      void written(stream).then(() => {
        this.#stalled.delete(stream);
        cancel();
        resolve();
      });
    });
  }
}

/** Resolves once all earlier writes have finished or failed. */
function written(stream: NodeJS.WriteStream): Promise<unknown> {
  return new Promise((resolve) => stream.write("", resolve));
}
