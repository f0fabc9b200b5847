// The limits of one run. A new limit is added here, and to the codec in workers/job-header.ts.
import { sizeLimit, timeoutLimit } from "../common/options.ts";
import type { Size } from "../common/size.ts";

/** The limits of one run. A limit that is left out does not apply. */
export interface LimitOptions {
  /** How long the task may run, counted from its start. Time spent waiting or loading does not count. */
  timeoutMs?: number | undefined;
  /** The most scratch memory that the task may hold at once, from `context.allocator`. */
  maxBytes?: Size | undefined;
  /**
   * The most memory of any kind that the task may hold, whoever allocates it. Its input does not count. A task
   * that holds more is stopped with `ERR_OUT_OF_MEMORY`. The figure is measured, so allow twice what is needed.
   *
   * - It is checked every 1 to 16 ms, and at the task's end. Memory that comes and goes between two checks is not
   *   seen.
   * - What an earlier task's timer or promise keeps is charged to the task that runs then. A task may get no credit
   *   for older memory that it frees, as when it replaces a cache. If earlier tasks dropped long-lived memory, it
   *   may exceed the limit by what it can allocate in a few milliseconds.
   * - Some addons free memory only when the event loop turns. In a process, it counts until then.
   * - V8 does not count WebAssembly memory on Node 26, or growth by `resize` on Node 20 and 22, so a worker wraps
   *   those built-ins. On those versions it misses a `vm` context, growth in a module's start function, a `resize`
   *   that was saved earlier, and the unexported memories of an instance that exports another. A `processPool` sees
   *   these as resident memory. Under `--frozen-intrinsics`, a `workerPool` that needs the wrappers refuses the
   *   option.
   * - The target of a `WeakRef` can be collected in the middle of synchronous code. Keep what `deref()` returns.
   * - From the first limited run on a thread, it and the main thread keep an inspector session. `process.exit`
   *   waits up to 5 s for a measurement. If a pool that was made in a worker has a limited task then, Node may
   *   print a line about a debugger.
   */
  maxMemoryBytes?: Size | undefined;
}

/** Checked limits. One that does not apply is `Infinity`. */
export type Limits = { readonly [Name in keyof LimitOptions]-?: number };

/** The names of `LimitOptions`. */
export const LIMIT_NAMES = ["timeoutMs", "maxBytes", "maxMemoryBytes"] as const;

/** The limits of most runs. Code on the hot path tests for this very object. */
export const NO_LIMITS: Limits = { timeoutMs: Infinity, maxBytes: Infinity, maxMemoryBytes: Infinity };

/** Makes the check of the limits among the options of the function `where`. */
export function limitsChecker(where: string): (options: LimitOptions | undefined) => Limits {
  const [timeoutText, bytesText, memoryText] = LIMIT_NAMES.map((name) => `${where}: ${name}`) as [
    string,
    string,
    string,
  ];
  return (options) => {
    const { timeoutMs, maxBytes, maxMemoryBytes } = options ?? {};
    if (timeoutMs === undefined && maxBytes === undefined && maxMemoryBytes === undefined) return NO_LIMITS;
    return {
      timeoutMs: timeoutLimit(timeoutText, timeoutMs),
      maxBytes: sizeLimit(bytesText, maxBytes),
      maxMemoryBytes: sizeLimit(memoryText, maxMemoryBytes),
    };
  };
}

/** Puts `limits` into `options`, where they are stricter than those in force. A loop here would slow every wrapper. */
export function applyLimits<T extends LimitOptions>(options: T, limits: Limits, inForce = NO_LIMITS): T {
  if (limits.timeoutMs < inForce.timeoutMs) options.timeoutMs = limits.timeoutMs;
  if (limits.maxBytes < inForce.maxBytes) options.maxBytes = limits.maxBytes;
  if (limits.maxMemoryBytes < inForce.maxMemoryBytes) options.maxMemoryBytes = limits.maxMemoryBytes;
  return options;
}
