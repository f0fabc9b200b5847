import { allowManyListeners, listenForAbort } from "../../platform/signals.ts";
import { AttachedFields } from "../attached-fields.ts";
import { type Linked, List } from "../list.ts";

interface Watcher extends Linked<Watcher> {
  onAbort: ((reason: unknown) => void) | undefined;
}

/** A signal's watchers, and the one listener that tells them. */
interface SharedListener {
  readonly watchers: List<Watcher>;
  readonly notify: () => void;
}

function newListener(signal: AbortSignal): SharedListener {
  const watchers = new List<Watcher>();
  const notify = (): void => {
    for (let watcher = watchers.shift(); watcher !== undefined; watcher = watchers.shift()) {
      const { onAbort } = watcher;
      watcher.onAbort = undefined;
      onAbort?.(signal.reason);
    }
  };
  return { watchers, notify };
}

/** Keeps the shared listener on the signal itself. */
class WatchedSignal extends AttachedFields {
  readonly #listener: SharedListener;

  constructor(signal: AbortSignal) {
    super(signal);
    this.#listener = newListener(signal);
  }

  static listenerOf(signal: AbortSignal): SharedListener {
    return (#listener in signal ? (signal as WatchedSignal) : new WatchedSignal(signal)).#listener;
  }
}

/**
 * Calls `onAbort` when a signal that has not yet aborted does, and returns the way to stop watching.
 *
 * All watchers of a signal share one listener, which goes with the last of them: Node takes linear
 * time to add a listener, and warns at the eleventh.
 */
export function watchAbort(signal: AbortSignal, onAbort: (reason: unknown) => void): () => void {
  const { watchers, notify } = WatchedSignal.listenerOf(signal);
  if (watchers.length === 0) listenForAbort(signal, notify);
  const watcher: Watcher = { onAbort, previous: undefined, next: undefined };
  watchers.push(watcher);
  return () => {
    if (watcher.onAbort === undefined) return;
    watcher.onAbort = undefined;
    watchers.remove(watcher);
    if (watchers.length === 0) signal.removeEventListener("abort", notify);
  };
}

/** A controller for many calls at once, whose callees may each add a listener without a warning. */
export function sharedController(): AbortController {
  const controller = new AbortController();
  allowManyListeners(controller.signal);
  return controller;
}

/** Settles as `work` does, or with the reason of a signal that has not yet aborted, if that comes first. */
export function unlessAborted<T>(signal: AbortSignal | undefined, work: Promise<T>): Promise<T> {
  if (signal === undefined) return work;
  return new Promise((resolve, reject) => {
    const unwatch = watchAbort(signal, reject);
    void work.then(resolve, reject).then(unwatch);
  });
}
