import type { IncomingMessage, ServerResponse } from "node:http";
import { awaitsContinue } from "../../platform/node-private.ts";
import { bodyAlreadyRead, Exchange, type PieceHandler, parseLength } from "../exchange.ts";
import { alreadyAnswered, clientLeft } from "../refusal.ts";
import { hasOtherReader, onDisconnect, readPieces, watchBody } from "./body.ts";
import { cutOffWhenStalled } from "./send-timeout.ts";

/** A request of `node:http`, and its response. */
export class NodeExchange extends Exchange {
  /** Resolves when Node no longer reads the request's memory: the response is sent, or cannot be. */
  readonly finished: Promise<void>;
  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  /** Whether there is a body that nothing reads yet. Node drops such a body when the response is sent. */
  #isBodyWaiting = false;

  constructor(request: IncomingMessage, response: ServerResponse, sendTimeoutMs: number) {
    super();
    this.#request = request;
    this.#response = response;
    const { socket } = request;
    this.finished = new Promise((resolve) => {
      if (socket.destroyed) this.abort(clientLeft());
      if (socket.destroyed || response.writableFinished) return resolve();
      const stopWatching = cutOffWhenStalled(socket, sendTimeoutMs);
      const finish = (): void => {
        stopWatching();
        unwatch();
        resolve();
      };
      const unwatch = onDisconnect(request, () => {
        finish();
        this.abort(clientLeft());
      });
      response.once("finish", () => {
        // A last write that failed finishes the response too.
        if (socket.destroyed) return;
        finish();
        if (this.#isBodyWaiting) this.abort(alreadyAnswered());
      });
    });
  }

  declaredLength(): number | undefined | Promise<number | undefined> {
    const request = this.#request;
    const { "content-length": header, "transfer-encoding": encoding } = request.headers;
    const isUndeclared = header === undefined && encoding === undefined;
    // In HTTP/1 that means no body. But a test's request, as Fastify's `inject` makes, was never parsed.
    if (isUndeclared && "complete" in request) return 0;
    if (isUndeclared && request.readableEnded && !request.readableDidRead) return 0;
    const length = encoding === undefined && header !== undefined ? parseLength(header) : undefined;
    if (length === 0) return 0;
    this.#checkUnread();
    this.#isBodyWaiting = !isUndeclared;
    return isUndeclared ? this.#peekLength() : length;
  }

  override turnToRespond(): Promise<void> | undefined {
    const response = this.#response;
    if (response.socket !== null || response.writableFinished) return undefined;
    return this.unlessAborted(new Promise((resolve) => response.once("socket", () => resolve())));
  }

  readBody(onPiece: PieceHandler): Promise<void> {
    this.#inviteBody();
    return readPieces(this, this.#request, onPiece);
  }

  override leaveBody(timeoutMs: number): void {
    this.#inviteBody();
    watchBody(this, this.#request, timeoutMs);
  }

  #checkUnread(): void {
    if (hasOtherReader(this.#request)) throw bodyAlreadyRead("admit");
  }

  #inviteBody(): void {
    this.#checkUnread();
    this.#isBodyWaiting = false;
    if (awaitsContinue(this.#response) && !this.#response.headersSent) this.#response.writeContinue();
  }

  /** Waits for the first byte or the end, and reads neither. */
  async #peekLength(): Promise<0 | undefined> {
    const request = this.#request;
    let onEvent = (): void => {};
    const onError = (): void => this.abort(clientLeft());
    const ready = new Promise<void>((resolve) => {
      onEvent = resolve;
      request.on("readable", resolve).on("end", resolve).on("error", onError);
    });
    await this.unlessAborted(ready).finally(() =>
      request.off("readable", onEvent).off("end", onEvent).off("error", onError),
    );
    return request.readableLength === 0 ? 0 : undefined;
  }
}
