import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";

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
    // A client may not read until it has sent everything.
    this.request.resume();
    // Not `end(body)`: closing the server takes an ended response for an idle one, even if half is unsent.
    return this.#until((done) => this.#response.write(body, done));
  }

  /** Ends the response, once what is left of a refused body has been discarded. */
  async finish(): Promise<void> {
    // Closing a socket with unread data resets it, and the client could then lose the answer.
    if (!this.request.complete && !this.#awaitsContinue) {
      await this.#until((done) => this.request.once("end", done));
    }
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
