import type { Block } from "../../allocator/allocator.ts";
import { checkBlock, checkIntact } from "../../allocator/blocks/block.ts";
import { DisposedError } from "../../common/errors.ts";
import { show } from "../../common/text.ts";
import { bytesOf } from "../../platform/bytes.ts";
import type { ScopeOwner } from "../scope.ts";
import {
  CopySource,
  copyOf,
  enqueuePiece,
  ON_DEMAND,
  PIECE_BYTES,
  type SendingScope,
} from "./copy-stream.ts";
import type { HonoFields } from "./hono-private.ts";
import type { WebExchange } from "./web-exchange.ts";

const BINARY = "application/octet-stream";

type Head = Pick<Response, "status" | "headers"> & { statusText?: string };

function withBody(head: Head, body: ReadableStream | Uint8Array | null, length?: number): Response {
  const { status, statusText } = head;
  const headers = new Headers(head.headers);
  // A server cannot tell the length of a stream.
  if (length !== undefined && !headers.has("transfer-encoding"))
    headers.set("content-length", String(length));
  return new Response(body, { status, statusText, headers });
}

function headersFor(length: number, given: ResponseInit["headers"]): ResponseInit["headers"] {
  if (given === undefined) return { "content-type": BINARY, "content-length": String(length) };
  const headers = new Headers(given);
  if (!headers.has("content-type")) headers.set("content-type", BINARY);
  headers.set("content-length", String(length));
  return headers;
}

/** The reply to one web request. It decides when the request's scope ends. */
export class Reply implements SendingScope {
  readonly exchange: WebExchange;
  readonly sendTimeoutMs: number;
  readonly #owner: ScopeOwner;
  /** What `respond` made last, so that sending it takes no second copy. */
  #made: { response: Response; bytes: Uint8Array } | undefined;
  #isEnded = false;

  constructor(exchange: WebExchange, owner: ScopeOwner, sendTimeoutMs: number) {
    this.exchange = exchange;
    this.sendTimeoutMs = sendTimeoutMs;
    this.#owner = owner;
  }

  /** `scope.respond`. */
  respond(block: Block, init?: ResponseInit): Response {
    checkBlock(block);
    checkIntact(block);
    this.#checkOpen();
    const isSmall = block.byteLength <= PIECE_BYTES;
    const bytes = isSmall ? copyOf(bytesOf(block)) : bytesOf(block);
    // A status such as 204 allows no body, not even an empty one.
    const body = bytes.length === 0 ? null : isSmall ? bytes : this.#streamOf(bytes);
    const headers = headersFor(bytes.length, init?.headers);
    const response = new Response(body, { status: init?.status, statusText: init?.statusText, headers });
    this.#made = { response, bytes };
    return response;
  }

  /** Turns the handler's response into one that ends the scope when the server is done with it. */
  send(response: Response, method: string, hono: HonoFields | undefined): Response {
    if (typeof response?.status !== "number" || !("body" in response)) {
      throw new TypeError(`admit.fetch: the handler must return a Response, got ${show(response)}`);
    }
    const made = this.#made?.response === response ? this.#made.bytes : undefined;
    const given = hono?.bodyGivenTo(response);
    // Hono's server writes a body that is not a stream at once, so for a small one the scope can end now.
    if (given === null || (typeof given === "string" && given.length <= PIECE_BYTES))
      return this.#endWith(response);
    if (made !== undefined && given === made) return this.#endWith(response);
    // Hono never sends a status text, and asking its response for one would copy the body.
    const head = given === undefined ? response : { status: response.status, headers: response.headers };
    if (ArrayBuffer.isView(given) && given.byteLength <= PIECE_BYTES) {
      return this.#endWith(withBody(head, copyOf(bytesOf(given))));
    }
    const bytes = ArrayBuffer.isView(given) ? bytesOf(given) : made;
    const source = bytes?.length ? new CopySource(this, { bytes }) : this.#sourceOf(response);
    if (source === undefined) return this.#endWith(response);
    const stream = new ReadableStream(source, ON_DEMAND);
    // Hono answers HEAD with the GET handler, and drops the body without cancelling it.
    if (method === "HEAD") void stream.cancel();
    return withBody(head, method === "HEAD" ? null : stream, bytes?.length);
  }

  seal(): void {
    this.#owner.seal();
  }

  end(): void {
    this.#isEnded = true;
    this.exchange.close();
    this.#owner.release();
  }

  #endWith(response: Response): Response {
    this.end();
    return response;
  }

  #checkOpen(): void {
    if (this.#isEnded) throw new DisposedError("The request's scope has ended, so its blocks cannot be sent");
  }

  #sourceOf({ body, bodyUsed }: Response): CopySource | undefined {
    if (body === null) return undefined;
    if (!bodyUsed && !body.locked) return new CopySource(this, { reader: body.getReader() });
    throw new TypeError("admit.fetch: something has read the body of the handler's Response, or is set to");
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
