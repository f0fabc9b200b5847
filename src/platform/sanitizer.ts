// How the library reaches the sanitizer's runtime, which it never imports. Rewritten code loads that.

/** What one test, or one check, has seen of the sanitizer. */
export interface FaultWatch {
  /** The first fault since the watch began, unless another watch of the same test has taken it. */
  take(): Error | undefined;
  end(): void;
}

/** Tells the runtime what one run on the calling thread is doing. */
export interface RunWatch {
  /** Calls `step` as the run's own code, and so all that it starts. */
  enter<T>(step: () => T): T;
  markGenerator(): void;
  /** Says that the caller may now learn of what the run has done so far. */
  yielded(): void;
  settled(): void;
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
  /** Watches a run that is submitted now for data races. One that a task submits counts as a part of that task. */
  watchRun(taskName: string, number: number): RunWatch | undefined;
}

/** The key of the `Sanitizer` on a thread's global object. */
export const SANITIZER: unique symbol = /* @__PURE__ */ Symbol.for("allokit.sanitizer.1");

/** This thread's sanitizer, if any rewritten code has loaded. */
export function findSanitizer(): Sanitizer | undefined {
  return (globalThis as { [SANITIZER]?: Sanitizer })[SANITIZER];
}
