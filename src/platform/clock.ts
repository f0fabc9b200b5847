// The clock and the timers of pools. Threads run in real time, so a test's fake timers must not stop
// these, whether they were installed before this module was loaded or after.
import { optionalBuiltin, threads } from "./node.ts";

/** Stops a timer. Calling it late or twice is harmless. */
export type Cancel = () => void;

type Timers = Pick<typeof import("node:timers"), "setTimeout" | "clearTimeout" | "setImmediate">;

/** Node's own timers, unless they have been replaced: only the real ones promisify through a getter. */
function findTimers(): Timers | undefined {
  const timers = optionalBuiltin("timers");
  if (timers === undefined) return undefined;
  const { setTimeout, clearTimeout, setImmediate } = timers;
  const isReal = (timer: object): boolean =>
    Object.getOwnPropertyDescriptor(timer, Symbol.for("nodejs.util.promisify.custom"))?.get !== undefined;
  const isOtherRuntime = "bun" in process.versions || "deno" in process.versions;
  return isOtherRuntime || (isReal(setTimeout) && isReal(setImmediate))
    ? { setTimeout, clearTimeout, setImmediate }
    : undefined;
}

function findClock(): () => number {
  if (optionalBuiltin("timers") === undefined) return () => performance.now();
  // Fake timers replace `hrtime` and `performance`, and leave this alone.
  const { uptime } = process;
  return () => uptime() * 1000;
}

const timers = /* @__PURE__ */ findTimers();

/** Milliseconds on a steady clock that all threads of a process share. */
export const nowMs: () => number = /* @__PURE__ */ findClock();

/** `Atomics.waitAsync`, as a promise even if there is nothing to wait for. It keeps nothing alive. */
export function waitAsync(
  words: Int32Array,
  index: number,
  value: number,
  timeoutMs = Infinity,
): Promise<unknown> {
  const atomics = Atomics as unknown as { waitAsync(...args: unknown[]): { value: unknown } };
  return Promise.resolve(atomics.waitAsync(words, index, value, timeoutMs).value);
}

/** A timer that no fake knows of: the engine's own, with an open port to keep the process alive. */
function waitInEngine(delayMs: number, callback: () => void, keepsAlive: boolean): Cancel {
  const cell = new Int32Array(new SharedArrayBuffer(4));
  const port = keepsAlive ? new threads.MessageChannel().port1.on("message", () => {}) : undefined;
  void waitAsync(cell, 0, 0, Math.max(1, delayMs)).then(() => {
    port?.close();
    if (cell[0] === 0) callback();
  });
  return () => {
    cell[0] = 1;
    Atomics.notify(cell, 0);
  };
}

/** Calls `callback` after `delayMs`, which may be `Infinity` for never. */
export function after(delayMs: number, callback: () => void, { keepsAlive = true } = {}): Cancel {
  if (delayMs === Infinity) return () => {};
  if (timers === undefined && threads !== undefined) return waitInEngine(delayMs, callback, keepsAlive);
  const { setTimeout, clearTimeout } = timers ?? globalThis;
  const timer = setTimeout(callback, delayMs);
  if (!keepsAlive) timer.unref?.();
  return () => clearTimeout(timer);
}

/** Calls `callback` once the event loop has had a turn. */
export function afterTurn(callback: () => void): void {
  if (timers !== undefined) {
    timers.setImmediate(callback);
    return;
  }
  const { port1, port2 } = new (threads ?? globalThis).MessageChannel();
  (port1 as { onmessage?: () => void }).onmessage = () => {
    port1.close();
    callback();
  };
  port2.postMessage(0);
}

/** Resolves once the event loop has had a turn. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => afterTurn(resolve));
}

/** Resolves after `delayMs`. */
export function sleep(delayMs: number): Promise<void> {
  return new Promise((resolve) => after(delayMs, resolve));
}
