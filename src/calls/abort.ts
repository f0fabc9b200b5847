import { addAbortListener, getEventListeners, setMaxListeners } from "node:events";
import { type Linked, List } from "../core/list.ts";

interface Watcher extends Linked<Watcher> {
  onAbort: ((reason: unknown) => void) | undefined;
}

const WATCHERS = Symbol("watchers");

type Listener = (() => void) & { [WATCHERS]: List<Watcher> };

function listenerOf(signal: AbortSignal): Listener {
  for (const listener of getEventListeners(signal, "abort")) {
    if (listener && WATCHERS in listener) return listener as Listener;
  }
  const watchers = new List<Watcher>();
  const notify = (): void => {
    for (let watcher = watchers.shift(); watcher !== undefined; watcher = watchers.shift()) {
      const { onAbort } = watcher;
      watcher.onAbort = undefined;
      onAbort?.(signal.reason);
    }
  };
  const listener = Object.assign(notify, { [WATCHERS]: watchers });
  addAbortListener(signal, listener);
  return listener;
}

/**
 * Calls `onAbort` when a signal that has not yet aborted does, and returns the way to stop watching.
 *
 * All watchers of a signal share one listener, which goes with the last of them: Node takes linear
 * time to add a listener, and warns at the eleventh.
 */
export function watchAbort(signal: AbortSignal, onAbort: (reason: unknown) => void): () => void {
  const listener = listenerOf(signal);
  const watchers = listener[WATCHERS];
  const watcher: Watcher = { onAbort, previous: undefined, next: undefined };
  watchers.push(watcher);
  return () => {
    if (watcher.onAbort === undefined) return;
    watcher.onAbort = undefined;
    watchers.remove(watcher);
    if (watchers.length === 0) signal.removeEventListener("abort", listener);
  };
}

/** A controller for many calls at once, whose callees may each add a listener without a warning. */
export function sharedController(): AbortController {
  const controller = new AbortController();
  setMaxListeners(Number.MAX_SAFE_INTEGER, controller.signal);
  return controller;
}
