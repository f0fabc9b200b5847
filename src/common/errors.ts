import { type CallSite, captureCallSite } from "../platform/stack/capture.ts";
import { userStack } from "../platform/stack/user-frames.ts";

/** The possible values of `code` on an `AllokitError`. */
export type ErrorCode =
  | "ERR_OUT_OF_MEMORY"
  | "ERR_BUDGET_EXCEEDED"
  | "ERR_LEAK"
  | "ERR_INVALID_FREE"
  | "ERR_MEMORY_CORRUPTED"
  | "ERR_DISPOSED"
  | "ERR_TASK_TIMEOUT"
  | "ERR_TASK_LOAD"
  | "ERR_WORKER_CRASHED"
  | "ERR_CHANNEL_CLOSED"
  | "ERR_DELIVERY_FAILED"
  | "ERR_FAILURE_SWEEP"
  | "ERR_WIRING";

/** A block or a charge that was not freed, or a run or a send that has not settled. */
export interface Leak {
  /** A block that was not freed, or a run or a send that has not settled. */
  readonly kind: "block" | "run" | "send";
  /** The size of a block. */
  readonly bytes?: number;
  /** Present if the block is a charge that was not disposed. */
  readonly charge?: true;
  /** The class of a collection that was not disposed, if a testing allocator is under it. `bytes` covers all its blocks. */
  readonly collection?: string;
  /** The name of a run's task. */
  readonly task?: string;
  /** Where it was acquired, from the user's own frame on. Present if its stack was captured. */
  readonly stack?: string;
}

/** The kinds of resource that `checkOnlyInjected` watches. */
export type ResourceKind = "memory" | "thread" | "process" | "file" | "network";

/** What one line of your code took by itself, as `checkOnlyInjected` reports it. */
export interface HiddenUse {
  readonly kind: ResourceKind;
  /** How many calls took it. One operation of Node's, such as a connection, may count as several. */
  readonly count: number;
  /** How much memory it took. It is 0 for the other kinds. */
  readonly bytes: number;
  /** Your line and its callers. */
  readonly stack: string;
}

/** What a refusal says about the limit that stood in the way. */
export interface RefusalOptions extends ErrorOptions {
  /** The `name` of the cap that refused. */
  budget?: string | undefined;
  /** The limit, in its own unit: bytes or a count. */
  limit?: number | undefined;
  /** How much of the limit was taken. */
  used?: number | undefined;
  /** How much more the call asked for. */
  requested?: number | undefined;
}

/** Sets a new or hidden property as `Error` sets its own: writable, and left out of `Object.keys`. */
export function defineHidden(target: object, key: string, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, configurable: true });
}

/** Makes `error.stack` show `site` from the user's own frame on, and puts off the formatting. */
export function pointAt(error: Error, site: CallSite): void {
  Object.defineProperty(error, "stack", {
    configurable: true,
    get: () => `${error.name}: ${error.message}\n${userStack(site)}`,
    set: (stack: unknown) => defineHidden(error, "stack", stack),
  });
}

/** The base class of allokit's errors. Its stack starts at your own code. */
export class AllokitError extends Error {
  /** @internal */
  static readonly allokitKind: string = "AllokitError";

  /** Tells the kinds apart, even across two copies of the library. */
  declare readonly code: ErrorCode;

  constructor(code: ErrorCode, name: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    // Spelt out by each class, since a minifier renames classes.
    defineHidden(this, "name", name);
    pointAt(this, captureCallSite());
  }

  /**
   * Makes `instanceof` hold for the errors of another copy of the library. A user's subclass has no
   * kind of its own, and so keeps the ordinary rule.
   *
   * @internal
   */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore-start lint/complexity/noThisInStatic: it is the class on the right of `instanceof`
    const link = Object.getPrototypeOf(Object(value));
    return (
      link !== null &&
      (link === this.prototype ||
        (Object.hasOwn(this, "allokitKind") && link.constructor?.allokitKind === this.allokitKind) ||
        link instanceof this)
    );
    // biome-ignore-end lint/complexity/noThisInStatic: it is the class on the right of `instanceof`
  }
}

/** An error that may carry the figures of the limit that refused. */
export abstract class RefusalError extends AllokitError {
  /** The `name` of the cap that refused. */
  declare readonly budget?: string;
  /** The limit, in its own unit: bytes or a count. */
  declare readonly limit?: number;
  /** How much of the limit was taken. */
  declare readonly used?: number;
  /** How much more the call asked for. */
  declare readonly requested?: number;

  constructor(code: ErrorCode, name: string, message: string, options: RefusalOptions = {}) {
    super(code, name, message, options);
    for (const key of ["budget", "limit", "used", "requested"] as const) {
      if (options[key] !== undefined) Reflect.set(this, key, options[key]);
    }
  }
}

/** Thrown when an allocator refuses a request, or a task exceeds a memory limit. */
export class OutOfMemoryError extends RefusalError {
  /** @internal */
  static override readonly allokitKind: string = "OutOfMemoryError";

  constructor(message: string, options?: RefusalOptions) {
    super("ERR_OUT_OF_MEMORY", "OutOfMemoryError", message, options);
  }
}

/** Thrown when a pool cap, a channel cap or a full queue refuses a call, or a budget check fails. */
export class BudgetExceededError extends RefusalError {
  /** @internal */
  static override readonly allokitKind: string = "BudgetExceededError";

  /** What was not injected, if `checkOnlyInjected` failed. Not enumerable, so that printing stays short. */
  declare readonly uses?: readonly HiddenUse[];

  constructor(message: string, options?: RefusalOptions) {
    super("ERR_BUDGET_EXCEEDED", "BudgetExceededError", message, options);
  }
}

/** Thrown when a leak check finds a leak. If stacks were recorded, `stack` names the line that caused it. */
export class LeakError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "LeakError";

  /** Everything outstanding. Not enumerable, so that printing the error stays short. */
  declare readonly leaks: readonly Leak[];

  constructor(message: string, options: ErrorOptions & { leaks?: readonly Leak[] | undefined } = {}) {
    super("ERR_LEAK", "LeakError", message, options);
    defineHidden(this, "leaks", options.leaks ?? []);
  }
}

/** Thrown when you free a block twice, another allocator's block, or a subarray. Nothing is changed. */
export class InvalidFreeError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "InvalidFreeError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_INVALID_FREE", "InvalidFreeError", message, options);
  }
}

/** Thrown when code has used a freed block, has gone outside a live one, or has a data race. */
export class MemoryCorruptedError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "MemoryCorruptedError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_MEMORY_CORRUPTED", "MemoryCorruptedError", message, options);
  }
}

/** Thrown when work is given to a disposed resource, or when an arena cancels it. */
export class DisposedError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "DisposedError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_DISPOSED", "DisposedError", message, options);
  }
}

/** Thrown when a task runs for longer than its `timeoutMs`, or nothing happens in a check for its `stallMs`. */
export class TaskTimeoutError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "TaskTimeoutError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_TASK_TIMEOUT", "TaskTimeoutError", message, options);
  }
}

/** Thrown when a worker cannot load a task. The message says why, and what to do. */
export class TaskLoadError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "TaskLoadError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_TASK_LOAD", "TaskLoadError", message, options);
  }
}

/** Thrown when a thread, a process or a server dies while it runs a task. */
export class WorkerCrashedError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "WorkerCrashedError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_WORKER_CRASHED", "WorkerCrashedError", message, options);
  }
}

/** Thrown when you send to a closed channel, or receive from one that is closed and empty. */
export class ChannelClosedError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "ChannelClosedError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_CHANNEL_CLOSED", "ChannelClosedError", message, options);
  }
}

/** Thrown when a transport cannot deliver a message. `cause` says why. */
export class DeliveryError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "DeliveryError";

  /** The status of the HTTP response, if there was one. */
  declare readonly status?: number;
  /** The wait that the response's `Retry-After` asked for, if it had one. */
  declare readonly retryAfterMs?: number;

  constructor(message: string, options: ErrorOptions & { status?: number | undefined } = {}) {
    super("ERR_DELIVERY_FAILED", "DeliveryError", message, options);
    if (options.status !== undefined) this.status = options.status;
  }
}

/** Thrown when a failure sweep finds a swallowed failure or a varying number of calls, or when an order fails. */
export class FailureSweepError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "FailureSweepError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_FAILURE_SWEEP", "FailureSweepError", message, options);
  }
}

/** Thrown when a container is wired incorrectly. */
export class WiringError extends AllokitError {
  /** @internal */
  static override readonly allokitKind: string = "WiringError";

  constructor(message: string, options?: ErrorOptions) {
    super("ERR_WIRING", "WiringError", message, options);
  }
}

/** Goes by the code, so that it also holds for an allocator that a user wrote by hand. */
export function isOutOfMemory(error: unknown): error is OutOfMemoryError {
  return (error as { code?: unknown } | null | undefined)?.code === "ERR_OUT_OF_MEMORY";
}

/** The end of a call that its owner has cancelled, or whose client has left. Nobody need handle it. */
export class Cancellation extends DisposedError {
  /** @internal */
  static override readonly allokitKind: string = "Cancellation";
}

/** The error for new work on a resource that has ended. */
export function disposedError(label: string): DisposedError {
  return new DisposedError(`${label} was disposed and takes no new work`);
}
