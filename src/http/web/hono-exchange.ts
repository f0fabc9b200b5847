import type { IncomingMessage, ServerResponse } from "node:http";
import type { Cancel } from "../../platform/clock.ts";
import { currentResponseOn } from "../../platform/node-private.ts";
import { bodyAlreadyRead, type PieceHandler } from "../exchange.ts";
import { hasOtherReader, http2StreamOf, onDisconnect, readPieces, watchBody } from "../node/body.ts";
import { cutOffStreamWhenStalled, cutOffWhenStalled } from "../node/send-timeout.ts";
import { PIECE_BYTES } from "./copy-stream.ts";
import type { HonoFields } from "./hono-private.ts";
import { WebExchange } from "./web-exchange.ts";

/** Calls `listener` once the response to an HTTP/1 request has closed. A pipelined one has its turn after others. */
function onResponseClosed(request: IncomingMessage, listener: () => void): void {
  const response = currentResponseOn(request.socket);
  if (response === undefined) listener();
  else if (response.req === request) response.on("close", listener);
  // A client may pipeline any number of requests.
  else response.setMaxListeners(0).on("close", () => onResponseClosed(request, listener));
}

/** A web `Request` of Hono's Node server. Node's request behind it is faster to read, and tells more. */
export class HonoExchange extends WebExchange {
  readonly #incoming: IncomingMessage;
  readonly #hono: HonoFields;
  /** Node's response in HTTP/1, unless the request is pipelined. A middleware may send it before the handler ends. */
  readonly #response: ServerResponse | undefined;
  /** Whether the handler's parser has had the whole body. In HTTP/2, `complete` is also true after a reset. */
  #isBodyWhole = false;

  constructor(request: Request, incoming: IncomingMessage, hono: HonoFields) {
    super(request);
    this.#hono = hono;
    this.#incoming = incoming;
    const response = incoming.httpVersionMajor > 1 ? undefined : currentResponseOn(incoming.socket);
    this.#response = response?.req === incoming ? response : undefined;
  }

  override declaredLength(): number | undefined | Promise<number | undefined> {
    const length = super.declaredLength();
    // Hono resets an HTTP/2 stream whose request was not read to its end, even while the reply is leaving.
    if (length === 0 && this.#incoming.httpVersionMajor > 1 && this.request.method !== "GET")
      this.#incoming.resume();
    return length;
  }

  override readBody(onPiece: PieceHandler): Promise<void> {
    const incoming = this.#incoming;
    if (this.#isUntouched()) {
      return readPieces(this, incoming, onPiece).finally(() => {
        if (incoming.readableDidRead) this.#hono.markBodyUsed(this.request);
      });
    }
    // Hono serves `rawBody`, in which some cloud platforms leave a body that they have read.
    if (this.#hono.hasWebStream(this.request) || "rawBody" in incoming) return super.readBody(onPiece);
    // Hono itself drains a body once a middleware has answered, and the rest must not pass for the whole.
    throw bodyAlreadyRead("admit.fetch");
  }

  override readArrived(length: number): Uint8Array | undefined {
    const incoming = this.#incoming;
    // In HTTP/2 the end of a body may come later than its last byte.
    if (incoming.httpVersionMajor > 1 || incoming.readableLength !== length || !this.#isUntouched())
      return undefined;
    // A middleware may have changed the header that `length` came from.
    if (incoming.headers["content-length"] !== String(length)) return undefined;
    const body = incoming.read(length);
    incoming.resume();
    this.#hono.markBodyUsed(this.request);
    return body;
  }

  override leaveBody(timeoutMs: number): void {
    super.leaveBody(timeoutMs);
    // An HTTP/2 stream that was reset ends too.
    this.#incoming.once("end", () => {
      this.#isBodyWhole = !this.#incoming.aborted;
    });
    this.watchers?.push(watchBody(this, this.#incoming, timeoutMs));
  }

  override onSent(length: number, timeoutMs: number, listener: () => void): void {
    if (this.hasLeft() || this.#response?.writableFinished) {
      listener();
      return;
    }
    const incoming = this.#incoming;
    const stream = http2StreamOf(incoming);
    // A response also ends when its client leaves. `listener` then waits until the scope's signal has aborted.
    const onEnded = (): unknown => this.hasLeft() || listener();
    this.watchers?.push(this.onLeaving(listener));
    if (stream === undefined) {
      this.watchers?.push(cutOffWhenStalled(incoming.socket, timeoutMs));
      onResponseClosed(incoming, onEnded);
    } else {
      const totalMs = timeoutMs * Math.ceil(length / PIECE_BYTES);
      this.watchers?.push(cutOffStreamWhenStalled(stream, timeoutMs, totalMs));
      // Not "close", which would count as the client's departure.
      stream.once("finish", onEnded);
    }
  }

  protected override isParserCutShort(): boolean {
    // Each parser has its own error for a part of a body, so any error counts. In HTTP/1, Hono keeps a body that
    // has arrived whole, even once its client has left.
    return this.#incoming.httpVersionMajor > 1 ? !this.#isBodyWhole : !this.#incoming.complete;
  }

  protected override mayBeEmpty(): boolean {
    return false;
  }

  protected override hasBody(): boolean {
    const stream = http2StreamOf(this.#incoming);
    if (stream !== undefined) return !stream.endAfterHeaders;
    const { headers } = this.#incoming;
    return headers["content-length"] !== undefined || headers["transfer-encoding"] !== undefined;
  }

  protected override hasLeft(): boolean {
    const stream = http2StreamOf(this.#incoming);
    return stream === undefined
      ? this.#incoming.socket?.destroyed !== false
      : stream.closed || stream.destroyed;
  }

  protected override onLeaving(listener: () => void): Cancel {
    return onDisconnect(this.#incoming, listener);
  }

  #isUntouched(): boolean {
    return !hasOtherReader(this.#incoming) && !this.#hono.hasWebStream(this.request);
  }
}
