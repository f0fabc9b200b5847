import type { Allocator } from "../allocator/allocator.ts";
import { Scratch, type ScratchSource, type ScratchUsage } from "../allocator/arena/scratch.ts";
import { TaskTimeoutError } from "../common/errors.ts";
import { show } from "../common/text.ts";
import { nowMs } from "../platform/clock.ts";
import type { Limits } from "./limits.ts";
import type { TaskContext } from "./task.ts";
import { beginMarking, endMarking } from "./transferring.ts";

/** The error of a task that ran too long. */
export function timeoutError(taskName: string, timeoutMs: number): TaskTimeoutError {
  return new TaskTimeoutError(`Task ${show(taskName)} ran past its timeout of ${timeoutMs} ms`);
}

/**
 * One execution of a task, and the context that it sees. The allocator and the signal are made on
 * first use: most small tasks use neither, and either costs more than such a task does.
 */
export class Execution implements TaskContext {
  /** When the task started. It is only taken if there is a timeout. */
  readonly startedAtMs: number;
  readonly #source: ScratchSource;
  readonly #taskName: string;
  readonly #limits: Limits;
  readonly #isStopRequested: () => boolean;
  #scratch: Scratch | undefined;
  #controller: AbortController | undefined;
  #stop: { readonly reason: unknown } | undefined;
  #ended = false;

  constructor(source: ScratchSource, taskName: string, limits: Limits, isStopRequested: () => boolean) {
    this.#source = source;
    this.#taskName = taskName;
    this.#limits = limits;
    this.#isStopRequested = isStopRequested;
    this.startedAtMs = limits.timeoutMs === Infinity ? 0 : nowMs();
    beginMarking();
  }

  get allocator(): Allocator {
    this.#scratch ??= new Scratch(
      this.#source,
      "The scratch memory of task",
      this.#taskName,
      this.#limits.maxBytes,
    );
    if (this.#ended) this.#scratch.seal();
    return this.#scratch;
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      if (this.#stop !== undefined) this.#controller.abort(this.#stop.reason);
      // No event reaches a loop that never yields, so these two look for themselves.
      Object.defineProperties(this.#controller.signal, {
        aborted: { get: () => this.poll() !== undefined, configurable: true },
        throwIfAborted: { value: this.throwIfAborted, configurable: true, writable: true },
      });
    }
    return this.#controller.signal;
  }

  /** A getter, so that it can be destructured. */
  get throwIfAborted(): () => void {
    return () => {
      const stop = this.poll();
      if (stop !== undefined) throw stop.reason;
    };
  }

  /** Why the task should stop, if it should. Fires the signal on finding that out. */
  poll(): { readonly reason: unknown } | undefined {
    if (this.#stop !== undefined || this.#ended) return this.#stop;
    const { timeoutMs } = this.#limits;
    if (timeoutMs !== Infinity && nowMs() - this.startedAtMs >= timeoutMs) {
      this.stop(timeoutError(this.#taskName, timeoutMs));
    } else if (this.#isStopRequested()) {
      this.stop(new DOMException(`Task ${show(this.#taskName)} was aborted`, "AbortError"));
    }
    return this.#stop;
  }

  /** Tells the task to stop. The first reason stands. */
  stop(reason: unknown): void {
    if (this.#stop !== undefined) return;
    this.#stop = { reason };
    if (this.#controller === undefined) return;
    // happy-dom's controller does nothing if its signal already reads as aborted.
    Reflect.deleteProperty(this.#controller.signal, "aborted");
    this.#controller.abort(reason);
  }

  /** What the task has taken from its scratch allocator. */
  scratchUsage(): ScratchUsage {
    return this.#scratch?.usage() ?? { peakBytes: 0, totalBytes: 0, allocations: 0 };
  }

  /** Takes back the scratch memory, and drops unsent marks. Call it once, when the result has been cloned. */
  end(): void {
    this.#ended = true;
    endMarking();
    this.#scratch?.end();
  }
}
