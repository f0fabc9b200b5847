import { show } from "../../common/text.ts";
import { watchAbort } from "../../internal/calls/abort.ts";
import { ignore } from "../../internal/calls/calls.ts";
import type { Cancel } from "../../platform/clock.ts";
import { isUint8Array } from "../../platform/kinds.ts";
import { bodyAlreadyRead, Exchange, type PieceHandler, parseLength } from "../exchange.ts";
import { clientLeft } from "../refusal.ts";
import { isLostBody, mayBeServed } from "./runtime-private.ts";

function isBrokenConnection(error: unknown): boolean {
  const { code, name } = Object(error) as { code?: unknown; name?: unknown };
  return code === "ECONNRESET" || name === "AbortError";
}

/** A web `Request`. */
export class WebExchange extends Exchange {
  readonly request: Request;
  /** Each stops something that watches the client. It is `undefined` once the exchange is closed. */
  protected watchers: Cancel[] | undefined = [];
  #isWatching = false;
  #isLeftToParser = false;
  /** Node cancels a request's body when its clone is collected, so this keeps the clone. */
  #clone: Request | undefined;

  constructor(request: Request) {
    super();
    this.request = request;
  }

  /** Stops watching the client, for good. */
  close(): void {
    for (const stop of this.watchers ?? []) stop();
    this.watchers = undefined;
  }

  override throwIfAborted(): void {
    this.#checkClient();
    super.throwIfAborted();
  }

  /** Whether `error` only says that the request was given up. */
  isAbort(error: unknown): boolean {
    this.#checkClient();
    const isParsing = this.#isLeftToParser && this.request.bodyUsed;
    if (isParsing && isLostBody(error)) this.abort(clientLeft());
    if (this.abortReason === undefined) return false;
    if (isParsing && this.isParserCutShort(error)) return true;
    const isReason =
      error === this.abortReason || (error !== undefined && error === this.request.signal.reason);
    return isReason || isBrokenConnection(error) || Object(error).code === "ERR_DISPOSED";
  }

  declaredLength(): number | undefined | Promise<number | undefined> {
    const { method, headers } = this.request;
    if (method === "GET" || method === "HEAD" || !this.hasBody()) return 0;
    if (this.request.bodyUsed) throw bodyAlreadyRead("admit.fetch");
    const header = headers.get("content-length");
    if (headers.has("transfer-encoding")) return undefined;
    if (header !== null) return parseLength(header);
    return this.mayBeEmpty() ? this.#peekLength() : undefined;
  }

  async readBody(onPiece: PieceHandler): Promise<void> {
    const { body, bodyUsed } = this.request;
    if (body === null) return;
    if (bodyUsed || body.locked) throw bodyAlreadyRead("admit.fetch");
    const reader = body.getReader();
    this.watchClient();
    try {
      for (;;) {
        const { done, value } = await this.unlessAborted(reader.read());
        // A stream that was reset may end as if it were whole.
        if (done) return this.throwIfAborted();
        if (!isUint8Array(value)) {
          throw new TypeError(`admit.fetch: the body must be a stream of Uint8Arrays, got ${show(value)}`);
        }
        onPiece(value);
      }
    } catch (error) {
      reader.cancel(error).catch(ignore);
      throw this.#causeOf(error);
    }
  }

  override leaveBody(_timeoutMs: number): void {
    this.#isLeftToParser = true;
  }

  /** Calls `listener` once a reply of about `length` bytes is sent, or its client has left or been cut off. */
  onSent?(length: number, timeoutMs: number, listener: () => void): void;

  /** Whether the handler's parser has failed with `error` because it got only a part of the body. */
  protected isParserCutShort(error: unknown): boolean {
    // A stream that was reset may end as if it were whole.
    return isLostBody(error) || error instanceof SyntaxError;
  }

  /** Whether `hasBody` can be true of a request that was sent with none. */
  protected mayBeEmpty(): boolean {
    return mayBeServed(this.request);
  }

  protected hasBody(): boolean {
    return this.request.body !== null;
  }

  protected hasLeft(): boolean {
    return this.request.signal.aborted;
  }

  protected onLeaving(listener: () => void): Cancel {
    return watchAbort(this.request.signal, listener);
  }

  protected override watchClient(): void {
    if (this.#isWatching) return;
    this.#isWatching = true;
    this.#checkClient();
    // The listener keeps the request alive. Once that is collected, its signal no longer follows the client.
    if (this.abortReason === undefined) this.watchers?.push(this.onLeaving(() => this.abort(clientLeft())));
  }

  /** Waits for the first byte of the body or its end, and leaves the body unread. */
  async #peekLength(): Promise<0 | undefined> {
    if (this.request.body?.locked) throw bodyAlreadyRead("admit.fetch");
    this.#clone = this.request.clone();
    const reader = (this.#clone.body as ReadableStream).getReader();
    this.watchClient();
    try {
      for (;;) {
        const { done, value } = await this.unlessAborted(reader.read());
        if (done) return 0;
        if (value?.length !== 0) return undefined;
      }
    } catch (error) {
      throw this.#causeOf(error);
    } finally {
      reader.cancel().catch(ignore);
    }
  }

  /** What to throw when a read of the body has failed with `error`. */
  #causeOf(error: unknown): unknown {
    // A server fails the read when the connection breaks, and may abort its signal only later.
    if (isBrokenConnection(error) || isLostBody(error)) this.abort(clientLeft());
    this.#checkClient();
    return this.abortReason ?? error;
  }

  #checkClient(): void {
    if (this.abortReason === undefined && this.watchers !== undefined && this.hasLeft())
      this.abort(clientLeft());
  }
}
