// Whose `AsyncLocalStorage` context a callback runs in. A browser has no such thing.
import type { AsyncResource } from "node:async_hooks";
import { optionalBuiltin } from "./node.ts";

/** Calls `step` in a context that was saved earlier. */
export type Context = <T>(step: () => T) => T;

function findResourceClass(): typeof AsyncResource | undefined {
  const hooks = optionalBuiltin("async_hooks");
  if (hooks === undefined) return undefined;
  return class SavedContext extends hooks.AsyncResource {
    /** It keeps no process alive. Jest and vitest report a resource that does not say so as an open handle. */
    hasRef(): boolean {
      return false;
    }
  };
}

const SavedContext = /* @__PURE__ */ findResourceClass();

/** Saves the current context. */
export function saveContext(): Context {
  const resource = SavedContext && new SavedContext("allokit", { requireManualDestroy: true });
  return (step) => (resource === undefined ? step() : resource.runInAsyncScope(step));
}

/**
 * The context in which the library was loaded. Threads, ports and timers that outlive a request are
 * made in it, since each keeps the context that it was made in alive.
 */
export const detached: Context = /* @__PURE__ */ saveContext();
