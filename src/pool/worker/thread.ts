import type { MessagePort, ResourceLimits, Worker } from "node:worker_threads";
import { WorkerCrashedError } from "../../core/errors.ts";
import { messageOf, show } from "../../core/text.ts";
import { WAKE_UP } from "../../crossing/flags.ts";
import { after, type Cancel, nowMs } from "../../platform/clock.ts";
import { threads } from "../../platform/node.ts";
import { timeoutError } from "../execution.ts";
import { Lane } from "./lane.ts";
import { loadError } from "./load.ts";
import { Flag, Real, SLOTS, State, Word } from "./protocol.ts";
import type { Run, RunHolder } from "./run.ts";
import { spawn } from "./spawn.ts";

/** How a pool's threads behave. */
export interface ThreadSettings {
  readonly graceMs: number;
  readonly resourceLimits: ResourceLimits | undefined;
}

/** What a thread tells its pool. */
export interface ThreadOwner {
  /** Something changed: the thread is ready, or has finished or given up runs. */
  changed(): void;
  /** A run that has not started is back, to go to the front of the queue. Called newest first. */
  requeue(run: Run): void;
  /** Rejects the queued runs: all, or those of one module. */
  rejectQueued(error: unknown, module?: string): void;
  /** The thread is gone. `startFailure` is set if it died before its first task. */
  exited(thread: Thread, startFailure: Error | undefined): void;
}

/** One worker as its pool sees it: its life, and the timeouts and aborts of its runs. */
export class Thread implements RunHolder {
  readonly lane: Lane = new Lane();
  /** A `retired` thread was ended while idle; a `killed` one, to stop a task. */
  phase: "starting" | "ready" | "retired" | "killed" = "starting";
  /** Runs that the thread has been dealt, recalled ones included. */
  dealt = 0;
  /** Runs that the thread has finished. */
  completed = 0;
  readonly #owner: ThreadOwner;
  readonly #graceMs: number;
  readonly #worker: Worker;
  readonly #bell: MessagePort;
  /** The newest run that has been told to stop. Nothing may wait behind it, since it may be killed. */
  #stopping: Run | undefined;
  #watchdog: Cancel | undefined;
  /** When the watchdog fires. No run that is dealt can time out before then. */
  #watchdogAtMs = Infinity;
  #isHeld = true;
  #error: unknown;

  constructor(owner: ThreadOwner, settings: ThreadSettings) {
    const { port1, port2 } = new threads.MessageChannel();
    const { ring, remotePort } = this.lane;
    this.#owner = owner;
    this.#graceMs = settings.graceMs;
    this.#bell = port1;
    try {
      this.#worker = spawn(
        { memory: ring.memory, bell: port2, parcels: remotePort },
        settings.resourceLimits,
      );
    } catch (error) {
      this.#closePorts();
      throw error;
    }
    this.#bell.on("message", () => {
      if (this.phase === "starting") this.phase = "ready";
      owner.changed();
    });
    this.#bell.unref();
    this.#worker.on("error", (error) => {
      this.#error ??= error;
    });
    this.#worker.on("exit", (code) => this.#onExit(code));
  }

  /** Whether it can be dealt another run. */
  get isOpen(): boolean {
    return this.phase === "ready" && this.#stopping === undefined && this.lane.length < SLOTS;
  }

  /** As `Lane.push`. The thread may not notice until `wake`. */
  deal(run: Run): boolean {
    if (!this.lane.push(run)) return false;
    run.thread = this;
    this.dealt++;
    if (run.settings.timeoutMs !== Infinity) this.#watch(run.settings.timeoutMs);
    return true;
  }

  /** Gets the thread going if it has work, and has it keep the process alive exactly then. */
  wake(maySpin: boolean): void {
    if (this.phase !== "ready") return;
    const { ring, length } = this.lane;
    if (length > 0) {
      ring.flags.set(Flag.MAY_SPIN, maySpin);
      ring.flags.wake(Flag.THREAD_ASLEEP, this.#bell);
    }
    if (this.#isHeld === length > 0) return;
    this.#isHeld = length > 0;
    if (this.#isHeld) this.#worker.ref();
    else this.#worker.unref();
  }

  /** Settles the runs that have finished, and returns how many. */
  collect(): number {
    const count = this.lane.collect();
    this.completed += count;
    if (this.lane.length === 0) this.#stopping = undefined;
    return count;
  }

  /** Returns unstarted runs to the pool, newest first, until `keep` are left. */
  recall(keep: number): void {
    while (this.lane.length > keep) {
      const run = this.lane.pop();
      if (run === undefined) return;
      this.#giveBack(run);
    }
  }

  abort(run: Run, reason: unknown): void {
    if (run.stop !== undefined) return;
    const index = this.lane.indexOf(run);
    const { ring } = this.lane;
    if (ring.load(run.slot, Word.STATE) < State.RETURNED) this.recall(index + 1);
    if (this.lane.length === index + 1 && this.lane.pop() !== undefined) run.reject(reason);
    else if (ring.load(run.slot, Word.STATE) >= State.RETURNED) run.stop = { reason };
    else this.#stop(run, reason);
    this.#owner.changed();
  }

  /** Ends an idle thread. */
  retire(): void {
    this.phase = "retired";
    void this.#worker.terminate();
  }

  /** Signals a started task, which has no run behind it, and gives it the grace period. */
  #stop(run: Run, reason: unknown): void {
    const kill = (): void => {
      if (this.lane.ring.load(run.slot, Word.STATE) >= State.RETURNED) return;
      this.phase = "killed";
      void this.#worker.terminate();
    };
    run.stop = {
      reason,
      cancelGrace: after(this.#graceMs, kill),
    };
    this.#stopping = run;
    this.lane.ring.store(run.slot, Word.STOP, 1);
    this.#bell.postMessage(WAKE_UP);
  }

  #watch(delayMs: number): void {
    const atMs = nowMs() + delayMs;
    if (atMs >= this.#watchdogAtMs) return;
    this.#watchdog?.();
    this.#watchdogAtMs = atMs;
    this.#watchdog = after(Math.ceil(delayMs), () => this.#checkTimeouts(), { keepsAlive: false });
  }

  /** One timer serves the whole lane, since the pool is not told when a task starts. */
  #checkTimeouts(): void {
    const { lane } = this;
    let delayMs = Infinity;
    this.#watchdogAtMs = Infinity;
    for (let index = 0; index < lane.length; index++) {
      const run = lane.at(index);
      const { timeoutMs } = run.settings;
      const state = lane.ring.load(run.slot, Word.STATE);
      if (state >= State.RETURNED || run.stop !== undefined) continue;
      const ranMs = state === State.TIMED ? nowMs() - lane.ring.real(run.slot, Real.STARTED_AT_MS) : 0;
      if (ranMs < timeoutMs) delayMs = Math.min(delayMs, timeoutMs - ranMs);
      // The thread judges a task that has finished meanwhile.
      else if (lane.ring.load(run.slot, Word.STATE) === State.TIMED)
        this.abort(run, timeoutError(run.task.name, timeoutMs));
    }
    if (delayMs !== Infinity) this.#watch(delayMs);
  }

  #onExit(code: number): void {
    const { lane } = this;
    const why = this.#error === undefined ? `it exited with code ${code}` : messageOf(this.#error);
    const options = this.#error === undefined ? undefined : { cause: this.#error };
    this.#watchdog?.();
    this.collect();
    // A run that transferred something is always first, and what it transferred died with the thread.
    this.recall(lane.first?.settings.transfer === undefined ? 0 : 1);
    if (lane.length > 0) this.#settleLast(lane.shift(), why, options);
    this.#closePorts();
    // Replacing a thread that dies before its first task could go on for ever.
    const neverStarted = this.completed === 0 && this.phase !== "retired";
    this.#owner.exited(
      this,
      neverStarted ? new WorkerCrashedError(`A thread died as it started: ${why}`, options) : undefined,
    );
  }

  /** Decides the fate of the run that the thread held when it died. */
  #settleLast(run: Run, why: string, options: ErrorOptions | undefined): void {
    const { ring } = this.lane;
    const isUntouched = run.stop === undefined && ring.word(run.slot, Word.STARTED) === 0;
    // What an earlier task left behind may be to blame, so the run gets one more try.
    if (isUntouched && this.completed > 0 && run.settings.transfer === undefined && !run.hasOutlivedThread) {
      run.hasOutlivedThread = true;
      this.#giveBack(run);
      return;
    }
    if (isUntouched && ring.flags.isRaised(Flag.LOADING)) {
      const error = loadError(run.task, `the thread died while importing it: ${why}`, options);
      run.reject(error);
      // Each other run of that module would cost another thread. Only a fresh one proves it guilty.
      if (this.completed === 0) this.#owner.rejectQueued(error, run.task.module);
    } else {
      run.reject(
        new WorkerCrashedError(`The thread died while running task ${show(run.task.name)}: ${why}`, options),
      );
    }
    this.completed++;
  }

  #giveBack(run: Run): void {
    run.thread = undefined;
    this.#owner.requeue(run);
  }

  #closePorts(): void {
    this.lane.close();
    this.#bell.close();
  }
}
