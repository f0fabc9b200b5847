import { after } from "../../internal/platform/clock.ts";

/** Output may never drain: the process's own may be a broken pipe, or a task may have corked it. */
const FLUSH_TIMEOUT_MS = 1000;

/** A thread's output waits for the main thread to take it, and is lost if either ends first. */
export class Output {
  readonly #stdout = process.stdout;
  readonly #stderr = process.stderr;
  /** Streams whose last flush has not finished. They are not waited for again until it has. */
  readonly #stalled = new Set<NodeJS.WriteStream>();

  /** Whether there is something to wait for. */
  isBehind(): boolean {
    return this.#lags(this.#stdout) || this.#lags(this.#stderr);
  }

  /** Resolves once the main thread has taken all that was written, or clearly is not going to. */
  async flush(): Promise<void> {
    await Promise.all(
      [this.#stdout, this.#stderr].map((stream) => this.#lags(stream) && this.#drain(stream)),
    );
  }

  #lags(stream: NodeJS.WriteStream): boolean {
    return stream.writableLength > 0 && !this.#stalled.has(stream);
  }

  #drain(stream: NodeJS.WriteStream): Promise<void> {
    this.#stalled.add(stream);
    return new Promise((resolve) => {
      const cancel = after(FLUSH_TIMEOUT_MS, resolve);
      stream.write("", () => {
        this.#stalled.delete(stream);
        cancel();
        resolve();
      });
    });
  }
}
