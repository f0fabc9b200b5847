import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";

/** One request and its response. No wait on it outlasts the connection. */
export class Exchange {
  readonly request: IncomingMessage;
  readonly #response: ServerResponse;
  readonly #controller = new AbortController();
  #awaitsContinue: boolean;
  #wake: (() => void) | undefined;

  constructor(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean) {
    this.request = request;
    this.#response = response;
    this.#awaitsContinue = awaitsContinue;
  }

  /** Aborts when the client has gone. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Whether an answer has begun. */
  get isAnswered(): boolean {
    return this.#response.headersSent;
  }

  /** Says that the connection has closed. */
  abandon(): void {
    this.#controller.abort();
    this.#wake?.();
  }

  /** The request's body. Leaving it early keeps the connection, so that a refusal can still be sent. */
  body(): AsyncIterable<Uint8Array> {
    if (this.#awaitsContinue) this.#response.writeContinue();
    this.#awaitsContinue = false;
    return this.request.iterator({ destroyOnReturn: false });
  }

  /** Tells the client not to use the connection again, unless the answer has begun. */
  markAsLast(): void {
    if (!this.isAnswered) this.#response.setHeader("connection", "close");
  }

  /** Sends the whole answer, and resolves once Node no longer reads `body`. */
  send(status: number, headers: OutgoingHttpHeaders, body: Uint8Array): Promise<void> {
    this.#response.writeHead(status, { ...headers, "content-length": body.length });
    // Not `end(body)`: closing the server takes an ended response for an idle one, even if half is unsent.
    return this.#until((done) => this.#response.write(body, done));
  }

  /** Ends the response. What is still to come of a refused body is left for `pauseMs`, then discarded. */
  async finish(pauseMs: number): Promise<void> {
    const isArriving = (): boolean => !this.request.complete && !this.#awaitsContinue;
    if (pauseMs > 0 && isArriving()) await sleep(pauseMs, undefined, { signal: this.signal }).catch(() => {});
    this.request.resume();
    // Closing a socket with unread data resets it, and the client could then lose the answer.
    if (isArriving()) await this.#until((done) => this.request.once("end", done));
    await this.#until((done) => this.#response.end(done));
  }

  #until(start: (done: () => void) => void): Promise<void> {
    return new Promise((resolve) => {
      if (this.signal.aborted) return resolve();
      this.#wake = resolve;
      start(() => resolve());
    });
  }
}
