// Whose `AsyncLocalStorage` context a callback runs in. A browser has no such thing.
import { optionalBuiltin } from "./node.ts";

/** Calls `step` in a context that was saved earlier. */
export type Context = <T>(step: () => T) => T;

const hooks = /* @__PURE__ */ optionalBuiltin("async_hooks");

/** Saves the current context. */
export function saveContext(): Context {
  const resource = hooks && new hooks.AsyncResource("allokit", { requireManualDestroy: true });
  return (step) => (resource === undefined ? step() : resource.runInAsyncScope(step));
}

/**
 * The context in which the library was loaded. Threads, ports and timers that outlive a request are
 * made in it, since each keeps the context that it was made in alive.
 */
export const detached: Context = /* @__PURE__ */ saveContext();
