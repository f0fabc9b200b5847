// The one seam between allocators and tests that inject failures. It has two rules:
// 1. An allocator that splits its parent's blocks calls their hook for each request that it meets by itself.
// 2. An allocator that retries a refused request asks `isWorthRetrying` first.
// The hook is on the buffer and the mark is on the error, so both pass through any wrapper. Other copies of
// the library read both keys, so they never change.
import { defineHidden, isOutOfMemory, OutOfMemoryError } from "../common/errors.ts";

/** Hears of one request of `bytes`, and throws to make it fail. */
export type FailureHook = (bytes: number) => void;

const HOOK = /* @__PURE__ */ Symbol.for("allokit.failurePoint");
/** A string, because symbol keys are lost when an error crosses from a task. */
const INJECTED = "isStaged";

/** The hook on a block from the parent, if there is one. */
export function failureHookOf(chunk: Uint8Array): FailureHook | undefined {
  return (chunk.buffer as { [HOOK]?: FailureHook })[HOOK];
}

/** Gives `hook` to any allocator that goes on to split a block of `buffer`. */
export function setFailureHook(buffer: ArrayBufferLike, hook: FailureHook): void {
  Object.defineProperty(buffer, HOOK, { value: hook, configurable: true });
}

/** A refusal that a test injects. No allocator retries it, so it reaches the code under test. */
export function injectedRefusal(message: string, requested: number): OutOfMemoryError {
  const error = new OutOfMemoryError(message, { requested });
  defineHidden(error, INJECTED, Math.random());
  return error;
}

/** Whether `error` is `injected`, or is the copy of it that crossed from a task. */
export function isSameFailure(error: unknown, injected: Error): boolean {
  return error === injected || (INJECTED in injected && Object(error)[INJECTED] === injected[INJECTED]);
}

/** Whether an allocator whose parent threw `error` should free what it can spare, or ask for less. */
export function isWorthRetrying(error: unknown): boolean {
  return isOutOfMemory(error) && !(INJECTED in error);
}
