import type { IncomingMessage } from "node:http";
import type { Cancel } from "../../platform/clock.ts";
import { bodyAlreadyRead, type PieceHandler } from "../exchange.ts";
import { hasOtherReader, http2StreamOf, onDisconnect, readPieces, watchBody } from "../node/body.ts";
import type { HonoFields } from "./hono-private.ts";
import { WebExchange } from "./web-exchange.ts";

/** A web `Request` of Hono's Node server. Node's request behind it is faster to read, and tells more. */
export class HonoExchange extends WebExchange {
  readonly #incoming: IncomingMessage;
  readonly #hono: HonoFields;

  constructor(request: Request, incoming: IncomingMessage, hono: HonoFields) {
    super(request);
    this.#hono = hono;
    this.#incoming = incoming;
  }

  override declaredLength(): number | undefined {
    const length = super.declaredLength();
    // Hono resets an HTTP/2 stream whose request was not read to its end, even while the reply is leaving.
    if (length === 0 && this.#incoming.httpVersionMajor > 1 && this.request.method !== "GET")
      this.#incoming.resume();
    return length;
  }

  override readBody(onPiece: PieceHandler): Promise<void> {
    const incoming = this.#incoming;
    if (this.#isUntouched()) return readPieces(this, incoming, onPiece);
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
    return body;
  }

  override leaveBody(timeoutMs: number): void {
    this.watchers?.push(watchBody(this, this.#incoming, timeoutMs));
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
