// What we know of the insides of @hono/node-server. Its requests and responses are light stand-ins. They
// become real ones when `body` is read, which costs several times as much as serving a small request.
// If it changes, the standard way is taken instead, and test/http/hono-private.test.ts fails.
import type { IncomingMessage } from "node:http";
import { ignore } from "../../internal/calls/calls.ts";
import { keyOf } from "./symbol-key.ts";

/** Reads a field whose key is a symbol that Hono does not export. The search is slow, so it keeps the key. */
function fieldReader(name: string): (object: object) => unknown {
  let key: symbol | undefined;
  return (object) => {
    if (key === undefined || !(key in object)) key = keyOf(object, name) ?? key;
    return key && (object as Record<symbol, unknown>)[key];
  };
}

/** The private fields of Hono's requests and responses. */
export class HonoFields {
  readonly #incoming = fieldReader("incomingKey");
  readonly #realRequest = fieldReader("requestCache");
  readonly #cache = fieldReader("cache");
  readonly #realResponse = fieldReader("responseCache");
  #usedKey: symbol | undefined;

  /** Node's request behind one of Hono's, or `undefined` for any other request. */
  nodeRequestOf(request: Request): IncomingMessage | undefined {
    const incoming = this.#incoming(request) as IncomingMessage | undefined;
    // An adapter for a cloud function may have passed Hono an imitation.
    const isReal = typeof incoming?.complete === "boolean" && typeof incoming.socket?.destroyed === "boolean";
    return isReal ? incoming : undefined;
  }

  /** Whether something has asked for the request's `body`. The bytes then go to that stream. */
  hasWebStream(request: Request): boolean {
    return this.#realRequest(request) !== undefined;
  }

  /** Makes `bodyUsed` true, once Node's request has been read. Hono would give a second reader an empty body. */
  markBodyUsed(request: Request): void {
    if (this.#usedKey !== undefined) {
      Reflect.set(request, this.#usedKey, true);
      return;
    }
    // This sets the field, and so shows its key. It is too slow for every request, because it fails.
    request.arrayBuffer().catch(ignore);
    this.#usedKey = keyOf(request, "bodyConsumedDirectly");
  }

  /** Whether a response whose `body` has been read is one of Hono's. */
  isOwn(response: Response): boolean {
    return this.#realResponse(response) !== undefined;
  }

  /** The value that one of Hono's responses was given as its body, or `undefined` for any other response. */
  bodyGivenTo(response: Response): unknown {
    const fields = this.#cache(response);
    return Array.isArray(fields) && typeof fields[0] === "number" ? fields[1] : undefined;
  }

  /** The rest of such a response, less the status text, which is never sent. Reading `headers` would add a type. */
  headGivenTo(response: Response): ResponseInit {
    const [status, , headers] = this.#cache(response) as [number, unknown, ResponseInit["headers"]];
    return { status, headers };
  }
}
