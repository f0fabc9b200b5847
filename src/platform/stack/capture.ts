/** A captured stack. V8 formats it only when it is read, which is most of the cost. */
export interface CallSite {
  readonly stack?: string;
}

/** Records the stack below `entry`, whatever `Error.stackTraceLimit` the application has chosen. */
export function captureCallSite(
  entry: (...args: never[]) => unknown = captureCallSite,
  // Deep enough to reach the user's code through a collection and a tall stack of wrappers.
  maxFrames = 40,
): CallSite {
  const site: CallSite = {};
  const limit = Error.stackTraceLimit;
  Reflect.set(Error, "stackTraceLimit", maxFrames);
  Error.captureStackTrace?.(site, entry);
  Reflect.set(Error, "stackTraceLimit", limit);
  return site;
}

/**
 * V8's call sites for the stack that `capture` records. It gives text instead if `Error` is frozen, or while
 * another stack is being formatted.
 */
export function callSitesOf(capture: () => CallSite): NodeJS.CallSite[] | string | undefined {
  const { prepareStackTrace } = Error;
  Reflect.set(Error, "prepareStackTrace", (_: unknown, sites: unknown) => sites);
  try {
    return capture().stack;
  } finally {
    Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  }
}
