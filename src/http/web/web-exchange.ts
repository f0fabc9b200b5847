import { show } from "../../common/text.ts";
import { watchAbort } from "../../internal/calls/abort.ts";
import { ignore } from "../../internal/calls/calls.ts";
import type { Cancel } from "../../platform/clock.ts";
import { isUint8Array } from "../../platform/kinds.ts";
import { bodyAlreadyRead, Exchange, type PieceHandler, parseLength } from "../exchange.ts";
import { clientLeft } from "../refusal.ts";

function isBrokenConnection(error: unknown): boolean {
  const { code, name } = Object(error) as { code?: unknown; name?: unknown };
  return code === "ECONNRESET" || name === "AbortError";
}

/** A web `Request`. */
export class WebExchange extends Exchange {
  protected readonly request: Request;
  /** Each stops something that watches the client. It is `undefined` once the exchange is closed. */
  protected watchers: Cancel[] | undefined = [];
  #isWatching = false;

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
    if (this.abortReason === undefined) return false;
    const isReason =
      error === this.abortReason || (error !== undefined && error === this.request.signal.reason);
    return isReason || isBrokenConnection(error) || Object(error).code === "ERR_DISPOSED";
  }

  declaredLength(): number | undefined {
    const { method, headers } = this.request;
    if (method === "GET" || method === "HEAD" || !this.hasBody()) return 0;
    if (this.request.bodyUsed) throw bodyAlreadyRead("admit.fetch");
    const header = headers.get("content-length");
    return header === null || headers.has("transfer-encoding") ? undefined : parseLength(header);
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
      // A server fails the read when the connection breaks, and may abort its signal only later.
      if (isBrokenConnection(error)) this.abort(clientLeft());
      this.throwIfAborted();
      throw error;
    }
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

  #checkClient(): void {
    if (this.abortReason === undefined && this.watchers !== undefined && this.hasLeft())
      this.abort(clientLeft());
  }
}
