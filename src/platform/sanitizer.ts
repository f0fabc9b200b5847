// How the library reaches the sanitizer's runtime, which it never imports. Rewritten code loads that.

/** What one test, or one check, has seen of the sanitizer. */
export interface FaultWatch {
  /** The first fault since the watch began, unless another watch of the same test has taken it. */
  take(): Error | undefined;
  end(): void;
}

/** The runtime of one thread. Any copy of the library may use it, so it changes only with the number in its key. */
export interface Sanitizer {
  /** Throws if `value` is a view of a block that has ended, or holds one. `to` is who was given it. */
  checkPassed(value: unknown, to: string): void;
  /** Throws if `block`, in which a collection of the class `owner` keeps its contents, has ended. */
  checkOwned(block: ArrayBufferView, owner: string): void;
  /** Forgets which views it has found to be live, and so lets go of them. */
  clearCache(): void;
  /** Watches for faults from now on, or with `isLate`, since the runtime was loaded. */
  watchFaults(isLate: boolean): FaultWatch;
}

/** The key of the `Sanitizer` on a thread's global object. */
export const SANITIZER: unique symbol = /* @__PURE__ */ Symbol.for("allokit.sanitizer.1");

/** This thread's sanitizer, if any rewritten code has loaded. */
export function findSanitizer(): Sanitizer | undefined {
  return (globalThis as { [SANITIZER]?: Sanitizer })[SANITIZER];
}
