import { optionalBuiltin } from "./node.ts";

const events = /* @__PURE__ */ optionalBuiltin("events");

/** Goes by shape, since a DOM for tests, or another realm, has an `AbortSignal` class of its own. */
export function isSignal(value: unknown): value is AbortSignal {
  if (typeof value !== "object" || value === null || !("aborted" in value)) return false;
  const { addEventListener, throwIfAborted } = value as Partial<AbortSignal>;
  return typeof addEventListener === "function" && typeof throwIfAborted === "function";
}

/** Listens for an abort. On Node, no other listener's `stopImmediatePropagation` can hide it. */
export function listenForAbort(signal: AbortSignal, listener: () => void): void {
  if (events === undefined) signal.addEventListener("abort", listener, { once: true });
  else events.addAbortListener(signal, listener);
}

/** Lets a signal have any number of listeners without a warning. */
export function allowManyListeners(signal: AbortSignal): void {
  try {
    events?.setMaxListeners(Number.MAX_SAFE_INTEGER, signal);
  } catch {
    // It is not one of Node's own, and only those warn.
  }
}
