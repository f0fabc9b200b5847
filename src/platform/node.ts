// The core gets all of Node's built-in modules here. Nothing imports them, so a browser bundle has nothing to
// resolve, and a module that is slow to load is loaded only by the feature that needs it.
import type { AsyncLocalStorage } from "node:async_hooks";

/** The built-in modules that the library uses. */
interface Builtins {
  "assert/strict": typeof import("node:assert/strict");
  async_hooks: typeof import("node:async_hooks");
  buffer: typeof import("node:buffer");
  child_process: typeof import("node:child_process");
  crypto: typeof import("node:crypto");
  dgram: typeof import("node:dgram");
  diagnostics_channel: typeof import("node:diagnostics_channel");
  events: typeof import("node:events");
  fs: typeof import("node:fs");
  inspector: typeof import("node:inspector");
  module: typeof import("node:module");
  net: typeof import("node:net");
  "node:sea": typeof import("node:sea");
  os: typeof import("node:os");
  path: typeof import("node:path");
  querystring: typeof import("node:querystring");
  stream: typeof import("node:stream");
  "stream/web": typeof import("node:stream/web");
  timers: typeof import("node:timers");
  tty: typeof import("node:tty");
  url: typeof import("node:url");
  util: typeof import("node:util");
  v8: typeof import("node:v8");
  vm: typeof import("node:vm");
  worker_threads: typeof import("node:worker_threads");
}

/** One of Node's modules, or `undefined` in a browser. */
export function optionalBuiltin<K extends keyof Builtins>(name: K): Builtins[K] | undefined {
  return globalThis.process?.getBuiltinModule?.(name) as Builtins[K] | undefined;
}

/** One of Node's modules. In a browser it throws an error that names `feature`. */
export function builtin<K extends keyof Builtins>(name: K, feature = "This part of allokit"): Builtins[K] {
  const module = optionalBuiltin(name);
  if (module !== undefined) return module;
  throw new Error(`${feature} needs Node 20.19 or later: there is no node:${name} here`);
}

/** Lets a function that cannot work in a browser say so before it does anything. */
export function needNode(feature: string): void {
  builtin("worker_threads", feature);
}

/** For hot paths, behind a `needNode`: in a browser it is `undefined`. */
export const threads = /* @__PURE__ */ optionalBuiltin("worker_threads") as Builtins["worker_threads"];

/** `node:util`, which a browser does not have. */
export const util: Builtins["util"] | undefined = /* @__PURE__ */ optionalBuiltin("util");

/** A new `AsyncLocalStorage`, if the runtime has that. */
export function optionalLocalStorage<T>(): AsyncLocalStorage<T> | undefined {
  const hooks = optionalBuiltin("async_hooks");
  return hooks && new hooks.AsyncLocalStorage<T>();
}
