// How other code on a pool's thread reaches its runner: a task's own copy of the library, and the
// inspector. Neither can import it, so it stands on that thread's global object.

const KEY = "allokit.host";

/** What a runner shows of itself. */
export interface Host {
  /** How many pools lie between this thread and the main one. */
  readonly depth: number;
  isImporting: boolean;
  /** Measures the running task, and ends the thread if it is over its limit. */
  probe(): void;
}

/** A script that calls `probe`, and does nothing on any other thread. */
export const PROBE = 'globalThis[Symbol.for("allokit.host")]?.probe()';

/** This thread's host, if it belongs to a pool. */
export function ownHost(): Host | undefined {
  return Reflect.get(globalThis, Symbol.for(KEY));
}

/** Makes `host` this thread's. */
export function installHost(host: Host): void {
  Object.defineProperty(globalThis, Symbol.for(KEY), { value: host });
}
