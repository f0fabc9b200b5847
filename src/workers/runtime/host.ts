// Two kinds of code need to reach a worker's runner and cannot import it: a task's own copy of the library, and
// scripts that the inspector runs. So the runner puts a small object, the host, on the worker's global object.

const KEY = "allokit.host";

/** The part of a runner that other code on its thread can use. */
export interface Host {
  /** How many pools lie between this thread and the main one. */
  readonly depth: number;
  /** Whether a task's module is being imported now. */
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
