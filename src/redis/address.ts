import { isIP } from "node:net";
import { DeliveryError } from "../core/errors.ts";
import { messageOf } from "../core/text.ts";

const URL_FORM = "redis[s]://[[user]:password@]host[:port][/database]";

/** Where a Redis server is. It keeps the password out of every error. */
export class Address {
  readonly #url: URL;
  readonly #username: string;
  readonly #password: string;

  /** @throws {TypeError} When `url` is not a Redis URL. The message never quotes it. */
  constructor(subject: string, url: unknown) {
    const refusal = (why: string): TypeError => new TypeError(`${subject} must be ${URL_FORM}, but ${why}`);
    if (typeof url !== "string" && !(url instanceof URL)) throw refusal(`it is of type ${typeof url}`);
    try {
      this.#url = new URL(url);
      this.#username = decodeURIComponent(this.#url.username);
      this.#password = decodeURIComponent(this.#url.password);
    } catch {
      throw refusal("it does not parse. Put a password through encodeURIComponent");
    }
    const { protocol, hostname, pathname, search, hash } = this.#url;
    if (protocol !== "redis:" && protocol !== "rediss:") throw refusal("it has another scheme");
    if (hostname === "") throw refusal("it has no host");
    if (!/^(\/\d*)?$/.test(pathname + search + hash)) {
      throw refusal(
        "more than a database number follows the host. Put a password through encodeURIComponent",
      );
    }
  }

  /** What ioredis needs to connect. */
  options(): {
    host: string;
    port: number;
    db: number;
    username: string;
    password: string;
    tls?: { servername?: string };
  } {
    const { protocol, hostname, port, pathname } = this.#url;
    const host = hostname.replace(/^\[|\]$/g, "");
    return {
      host,
      port: Number(port || 6379),
      db: Number(pathname.slice(1)),
      username: this.#username,
      password: this.#password,
      ...(protocol === "rediss:" && { tls: isIP(host) ? {} : { servername: host } }),
    };
  }

  /** The error for a failure of this server: `Redis at host:port <what>: <why>`. */
  failure(what: string, error: unknown): DeliveryError {
    // A host with several addresses fails with one error for each, under an empty message.
    const first: unknown = error instanceof AggregateError ? error.errors[0] : error;
    // The client's own error is left behind: it holds the command's arguments, which a reply may quote too.
    const why = this.#password ? messageOf(first).replaceAll(this.#password, "***") : messageOf(first);
    const { code } = Object(first) as { code?: unknown };
    const cause = Object.assign(new Error(why), code === undefined ? {} : { code });
    const advice = /^(WRONGPASS|NOAUTH)/.test(why) ? " Check the user and the password in url" : "";
    const { hostname, port } = this.#url;
    return new DeliveryError(`Redis at ${hostname}:${port || 6379} ${what}: ${why}${advice}`, { cause });
  }
}
