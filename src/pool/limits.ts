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
