import type { RedisOptions } from "ioredis";
import {
  checkCount,
  checkDelay,
  checkFunction,
  checkNamedOptions,
  type NameOption,
} from "../common/options.ts";
import { formatBytes, parseSize, type Size } from "../common/size.ts";
import { show } from "../common/text.ts";
import { warn } from "../internal/warn.ts";
import { Address } from "./connection/address.ts";

/** The options of everything that connects to Redis. */
export interface ConnectionOptions extends NameOption {
  /** `redis://[[user]:password@]host[:port][/database]`, or `rediss://` for TLS. */
  url: string | URL;
  /**
   * ioredis's own options, such as `tls` or `sentinels`. They override `url`, and may replace it.
   * Those that set timeouts, retries and queueing are ignored, and `keyPrefix` is refused.
   */
  connection?: RedisOptions | undefined;
  /**
   * Whether Redis is a Cluster. The address is then that of any one node. Default: `false`.
   *
   * Each queue or stream is on one node. Unless its name has a hash tag, a queue's keys start with
   * `allokit:{<queue>}:`, and a stream's undecodable entries go to `{<stream>}:undecodable`.
   */
  cluster?: boolean | undefined;
  /**
   * How long work waits for a lost connection before it fails. It may be `Infinity`. Default: 10 s.
   *
   * A connection counts as lost when Redis owes a reply and has sent nothing for 5 s. For a server that is
   * `leaseMs`, and at least 15 s. Time in which this thread is busy does not count. A large command gets a second
   * more for each 32 kB, as long as Redis answers on a new connection.
   */
  outageMs?: number | undefined;
}

/** `Options`, or the same with a `connection` that stands in for their `url`. */
export type WithAddress<Options extends ConnectionOptions> =
  Options | (Omit<Options, "url"> & { url?: Options["url"] | undefined; connection: RedisOptions });

/** The option of everything that stores values in Redis. */
export interface PayloadOption {
  /** The largest value, as stored: binary data takes 4/3 of its size. Default: 8 MiB. At most 256 MiB. */
  maxPayloadBytes?: Size | undefined;
}

/** The checked options of a connection. */
export interface ConnectionSettings {
  readonly name: string | undefined;
  readonly address: Address;
  readonly outageMs: number;
}

/** Half of the longest string in V8 and in Redis. */
const MAX_PAYLOAD_BYTES = 256 * 1024 ** 2;
const MIN_LEASE_MS = 100;

/** Checks the option names, and the options that all four functions share. */
export function checkConnection(
  where: string,
  options: WithAddress<ConnectionOptions>,
  known: string[],
): ConnectionSettings {
  // The usual message would quote the argument, which may be a URL with a password.
  if (typeof options !== "object" || options === null || Array.isArray(options)) {
    throw new TypeError(`${where}: options must be an object, as in { url, ${known[0]} }`);
  }
  const name = checkNamedOptions(where, options, ["url", ...known, "connection", "cluster", "outageMs"]);
  const { outageMs = 10_000 } = options;
  return {
    name,
    address: new Address(where, options),
    outageMs: checkDelay(`${where}: outageMs`, outageMs),
  };
}

/** The limit on a stored value, in bytes. */
export function checkPayloadLimit(where: string, value: unknown = "8 MiB"): number {
  const bytes = parseSize(value, `${where}: maxPayloadBytes`);
  if (bytes > 0 && bytes <= MAX_PAYLOAD_BYTES) return bytes;
  const range = `from 1 B to ${formatBytes(MAX_PAYLOAD_BYTES)}`;
  throw new RangeError(`${where}: maxPayloadBytes must be ${range}, got ${show(value)}`);
}

/** How long a process may be silent before it counts as dead. */
export function checkLease(where: string, value: unknown = 10_000): number {
  return checkDelay(`${where}: leaseMs`, checkCount(`${where}: leaseMs`, value, MIN_LEASE_MS));
}

/** Where failures that belong to no call go: to `onError`, or else into a process warning. */
export function reporter(
  where: string,
  onError: ((error: Error) => void) | undefined,
): (error: Error) => void {
  if (onError === undefined) return warn;
  checkFunction(`${where}: onError`, onError);
  // In a microtask of its own, so that a throw is the caller's uncaught exception and stops no loop here.
  return (error) => queueMicrotask(() => onError(error));
}
