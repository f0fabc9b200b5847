import { isIP } from "node:net";
import type { RedisOptions } from "ioredis";
import { DeliveryError } from "../../common/errors.ts";
import { adviceOn, reasonOf } from "./failures.ts";

const URL_FORM = "redis[s]://[[user]:password@]host[:port][/database]";

/** The options of ioredis that say where Redis is. */
const ADDRESS_OPTIONS = ["host", "port", "path", "sentinels", "Connector"] as const;

// No refusal here quotes a value, which may hold a password.

function parseUrl(subject: string, text: unknown): RedisOptions {
  const refusal = (why: string): TypeError => new TypeError(`${subject} must be ${URL_FORM}, but ${why}`);
  if (typeof text !== "string" && !(text instanceof URL)) throw refusal(`it is of type ${typeof text}`);
  let url: URL;
  let login: RedisOptions;
  try {
    url = new URL(text);
    login = { username: decodeURIComponent(url.username), password: decodeURIComponent(url.password) };
  } catch {
    throw refusal("it does not parse. Put a password through encodeURIComponent");
  }
  const { protocol, hostname, port, pathname, search, hash } = url;
  if (protocol !== "redis:" && protocol !== "rediss:") throw refusal("it has another scheme");
  if (hostname === "") throw refusal("it has no host");
  if (!/^(\/\d*)?$/.test(pathname + search + hash)) {
    throw refusal("more than a database number follows the host. Put a password through encodeURIComponent");
  }
  const host = hostname.replace(/^\[|\]$/g, "");
  return {
    ...login,
    host,
    port: Number(port || 6379),
    db: Number(pathname.slice(1)),
    ...(protocol === "rediss:" && { tls: isIP(host) ? {} : { servername: host } }),
  };
}

function checkClientOptions(subject: string, value: unknown): RedisOptions {
  if (typeof value !== "object" || value === null || Array.isArray(value) || value instanceof URL) {
    throw new TypeError(`${subject} must be an object of ioredis's options. A URL goes in url`);
  }
  if ("sendCommand" in value) {
    throw new TypeError(`${subject} must be ioredis's options, not a client, which cannot be shared`);
  }
  if ("url" in value) throw new TypeError(`${subject} has no option url. Put it beside connection`);
  const options: RedisOptions = Object.fromEntries(Object.entries(value).filter(([, v]) => v !== undefined));
  const { keyPrefix, role = "master", sentinels, name } = options;
  if (keyPrefix)
    throw new TypeError(`${subject}.keyPrefix cannot be used. Put it in the queue or the stream`);
  if (role !== "master") throw new TypeError(`${subject}.role must be "master", since every end writes`);
  if (sentinels && !(Array.isArray(sentinels) && sentinels.length > 0 && name)) {
    throw new TypeError(`${subject} must have one or more sentinels in an array, and the primary's name`);
  }
  return options;
}

/** Where Redis is. It keeps the password out of every error. */
export class Address {
  readonly isCluster: boolean;
  readonly #options: RedisOptions;

  /** @throws {TypeError} When the options name no place, or one that cannot be. */
  constructor(where: string, given: { url?: unknown; connection?: unknown; cluster?: unknown }) {
    const { url, connection = {}, cluster = false } = given;
    const own = checkClientOptions(`${where}: connection`, connection);
    const base =
      url === undefined && ADDRESS_OPTIONS.some((key) => own[key]) ? {} : parseUrl(`${where}: url`, url);
    const options = { ...base, ...own };
    // A certificate must not cost the URL's server name, nor `false` its encryption.
    if (base.tls) options.tls = Object.assign({}, base.tls, own.tls);
    if (typeof cluster !== "boolean") throw new TypeError(`${where}: cluster must be true or false`);
    if (cluster && (options.sentinels || options.path || options.Connector || Number(options.db))) {
      throw new TypeError(
        `${where}: a cluster is reached by the host and port of a node, and has no databases`,
      );
    }
    this.isCluster = cluster;
    this.#options = options;
  }

  /** What ioredis needs to connect. */
  options(): RedisOptions {
    return this.#options;
  }

  /** The error for a failure of this server: `Redis at host:port <what>: <why>`. */
  failure(what: string, error: unknown): DeliveryError {
    // A host with several addresses fails with one error for each, under an empty message.
    const first: unknown = error instanceof AggregateError ? error.errors[0] : error;
    // The client's own error is left behind: it holds the command's arguments.
    const why = reasonOf(first);
    const { code } = Object(first) as { code?: unknown };
    const cause = Object.assign(new Error(why), code === undefined ? {} : { code });
    const advice = adviceOn(why, this.isCluster);
    return new DeliveryError(`Redis ${this.#place()} ${what}: ${why}${advice}`, { cause });
  }

  #place(): string {
    const { sentinels, name, path, host = "localhost", port = 6379 } = this.#options;
    if (sentinels) return `behind the Sentinels of "${name}"`;
    if (path) return `at ${path}`;
    return `${this.isCluster ? "Cluster " : ""}at ${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
  }
}
