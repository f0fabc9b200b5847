import type { Block } from "../../allocator/allocator.ts";
import { checkBlock, checkIntact } from "../../allocator/blocks/block.ts";
import { DisposedError } from "../../common/errors.ts";
import { show } from "../../common/text.ts";
import { ignore } from "../../internal/calls/calls.ts";
import { bytesOf } from "../../platform/bytes.ts";
import { after, sleep } from "../../platform/clock.ts";
import { builtin } from "../../platform/node.ts";
import { findSanitizer } from "../../platform/sanitizer.ts";
import type { ScopeOwner } from "../scope.ts";
import {
  CopySource,
  copyOf,
  enqueuePiece,
  ON_DEMAND,
  PIECE_BYTES,
  type SendingScope,
} from "./copy-stream.ts";
import { HonoExchange } from "./hono-exchange.ts";
import type { HonoFields } from "./hono-private.ts";
import { isByteStream, readerOf, wholeOrReader } from "./reply-reader.ts";
import { hasWholeBody, mayBeDecoded, wasDecoded } from "./runtime-private.ts";
import type { WebExchange } from "./web-exchange.ts";

const BINARY = "application/octet-stream";

function headersFor(length: number, init: ResponseInit | undefined): ResponseInit["headers"] {
  const hasContent = init?.status !== 204 && init?.status !== 304;
  if (hasContent && init?.headers === undefined)
    return { "content-type": BINARY, "content-length": String(length) };
  const headers = new Headers(init?.headers);
  // The headers may be those of another reply, which was framed in its own way.
  headers.delete("transfer-encoding");
  if (hasContent) {
    if (!headers.has("content-type")) headers.set("content-type", BINARY);
    headers.set("content-length", String(length));
  } else if (init?.status === 204) {
    headers.delete("content-length");
  }
  return headers;
}

/** The status and headers of `response`, for another one that has the same bytes. */
function headOf(response: Response): ResponseInit {
  const { status, statusText } = response;
  const headers = new Headers(response.headers);
  if (wasDecoded(response)) for (const name of ["content-encoding", "content-length"]) headers.delete(name);
  return { status, statusText, headers };
}

function unreadBodyOf({ body, bodyUsed }: Response): ReadableStream {
  if (body !== null && !bodyUsed && !body.locked) return body;
  throw new TypeError("admit.fetch: something has read the body of the handler's Response, or is set to");
}

/** Stands for a stream in the reply to HEAD. With no body, or one that ends at once, servers say "0 bytes". */
function bodyOfUnknownLength(): ReadableStream {
  return new ReadableStream({ pull: (controller) => sleep(5).then(() => controller.close()) }, ON_DEMAND);
}

/**
 * The reply to one web request. It decides when the request's scope ends.
 *
 * A server chooses headers by the kind of body, so a body that does not use the scope reaches it unchanged. Only a
 * stream, or a large block, is replaced by a stream of copies.
 */
export class Reply implements SendingScope {
  readonly exchange: WebExchange;
  readonly sendTimeoutMs: number;
  readonly #owner: ScopeOwner;
  readonly #hono: HonoFields;
  /** What `respond` made last, so that sending it takes no second copy. */
  #made: { response: Response; bytes: Uint8Array } | undefined;
  #isEnded = false;

  constructor(exchange: WebExchange, owner: ScopeOwner, hono: HonoFields, sendTimeoutMs: number) {
    this.exchange = exchange;
    this.sendTimeoutMs = sendTimeoutMs;
    this.#owner = owner;
    this.#hono = hono;
  }

  /** `scope.respond`. */
  respond(block: Block, init?: ResponseInit): Response {
    checkBlock(block);
    checkIntact(block);
    findSanitizer()?.checkPassed(block, "respond");
    this.#checkOpen();
    const isSmall = block.byteLength <= PIECE_BYTES;
    const bytes = isSmall ? copyOf(bytesOf(block)) : bytesOf(block);
    // A status such as 204 allows no body, not even an empty one.
    const body = bytes.length === 0 ? null : isSmall ? bytes : this.#streamOf(bytes);
    const headers = headersFor(bytes.length, init);
    const response = new Response(body, { status: init?.status, statusText: init?.statusText, headers });
    this.#made = { response, bytes };
    return response;
  }

  /** Turns the handler's response into one that ends the scope when the server is done with it. */
  send(response: Response): Response | Promise<Response> {
    if (typeof response?.status !== "number" || !("body" in response)) {
      throw new TypeError(`admit.fetch: the handler must return a Response, got ${show(response)}`);
    }
    const block = this.#made?.response === response ? this.#made.bytes : undefined;
    const given = this.#hono.bodyGivenTo(response);
    if (given !== undefined) return this.#sendLight(response, given, block);
    // In HTTP/2, Deno would send a block even in reply to HEAD. Its headers already have its length.
    const isBlockDropped = block !== undefined && this.exchange.request.method === "HEAD";
    if (!isBlockDropped && hasWholeBody(response)) return this.#endWith(response);
    return this.#sendStandard(response, block);
  }

  seal(): void {
    this.#owner.seal();
  }

  end(): void {
    this.#isEnded = true;
    this.exchange.close();
    this.#owner.release();
  }

  /** One of Hono's light responses, whose body is `given`. If `respond` made it, `block` has its bytes. */
  #sendLight(response: Response, given: unknown, block: Uint8Array | undefined): Response {
    if (given === null || given === block) return this.#endWith(response);
    if (typeof given === "string") return this.#endWhenSent(response, given.length);
    if (given instanceof Blob) return this.#endWhenSent(response, given.size);
    const head = this.#hono.headGivenTo(response);
    if (ArrayBuffer.isView(given)) {
      // Unlike a standard response, Hono's has not copied its bytes, and they may be the scope's. Bytes that are too
      // many for that, such as a cached file, are not copied for each client.
      const isCopied = given.byteLength <= Math.max(PIECE_BYTES, this.#owner.maxBlockBytes);
      const safe = isCopied ? new Response(copyOf(bytesOf(given)), head) : response;
      return this.#endWhenSent(safe, given.byteLength);
    }
    if (block !== undefined) return this.#stream(head, { bytes: block });
    return this.#stream(head, { reader: readerOf(response, unreadBodyOf(response)) });
  }

  /** Any other response, whose body shows only as a stream. */
  #sendStandard(response: Response, block: Uint8Array | undefined): Response | Promise<Response> {
    const head = headOf(response);
    if (block?.length) return this.#stream(head, { bytes: block });
    if (response.body === null) return this.#endWith(response);
    const body = unreadBodyOf(response);
    if (mayBeDecoded(response)) return this.#endWhenRead(response, body);
    const mayGetLength = this.#isMeasuredByHono(response) && isByteStream(body);
    const reader = readerOf(response, body);
    if (!mayGetLength) return this.#stream(head, { reader });
    return wholeOrReader(reader).then((found) =>
      "read" in found
        ? this.#stream(head, { reader: found })
        : this.#endWhenSent(new Response(found, head), found.length),
    );
  }

  #endWith(response: Response): Response {
    this.end();
    return response;
  }

  /** A large body is outside the cap, so its scope stands for it, and limits how many slow clients have one. */
  #endWhenSent(response: Response, length: number): Response {
    if (length <= PIECE_BYTES || this.exchange.onSent === undefined) return this.#endWith(response);
    this.exchange.onSent(length, this.sendTimeoutMs, () => this.end());
    return response;
  }

  /** For a fetched body. Its chunks need no copies, but the request that it answers may still use the scope. */
  #endWhenRead(response: Response, body: ReadableStream): Response {
    // For a response that was dropped. A body that the server is reading is locked, so this leaves it alone.
    const cancel = (): void => void body.cancel().catch(ignore);
    const cancelTimer = after(this.sendTimeoutMs, cancel, { keepsAlive: false });
    builtin("stream").finished(body as never, () => {
      cancelTimer();
      this.end();
    });
    return response;
  }

  #stream(head: ResponseInit, from: ConstructorParameters<typeof CopySource>[1]): Response {
    const stream: ReadableStream = new ReadableStream(new CopySource(this, from), ON_DEMAND);
    if (this.exchange.request.method !== "HEAD") return new Response(stream, head);
    // A framework that answers HEAD with its GET handler may drop the body without cancelling it.
    void stream.cancel();
    return new Response("bytes" in from ? null : bodyOfUnknownLength(), head);
  }

  /** Hono's server measures a body that it was not given directly, if all of that is there at once. */
  #isMeasuredByHono(response: Response): boolean {
    const { headers } = response;
    if (headers.has("content-length") || headers.has("transfer-encoding")) return false;
    return this.exchange instanceof HonoExchange || this.#hono.isOwn(response);
  }

  #checkOpen(): void {
    if (this.#isEnded) throw new DisposedError("The request's scope has ended, so its blocks cannot be sent");
  }

  /** The body of `respond`, for a handler that reads it itself, as it does to compress it. */
  #streamOf(bytes: Uint8Array): ReadableStream {
    let rest: Uint8Array | undefined = bytes;
    const pull = (controller: ReadableStreamDefaultController): void => {
      this.#checkOpen();
      rest &&= enqueuePiece(controller, rest);
      if (rest === undefined) controller.close();
    };
    return new ReadableStream({ pull }, ON_DEMAND);
  }
}
