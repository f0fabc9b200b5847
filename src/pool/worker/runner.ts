import { setImmediate } from "node:timers";
import { type MessagePort, receiveMessageOnPort } from "node:worker_threads";
import { pack, unpack } from "../../core/clone.ts";
import { encodeThrow } from "../../core/error-codec.ts";
import { Execution, nowMs } from "../execution.ts";
import { ScratchArena } from "../scratch.ts";
import type { Task, TaskAddress } from "../task.ts";
import { TaskLoader } from "./load.ts";
import {
  Flag,
  type PoolMessage,
  Real,
  Ring,
  SPIN_MS,
  State,
  slotAfter,
  type ThreadData,
  Word,
} from "./protocol.ts";

/** After this many tasks the event loop gets a turn, for timers and I/O that tasks have left. */
const TASKS_PER_TURN = 256;

const { stdout, stderr } = process;

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

/** A thread's output waits for the main thread to take it, and is lost if either ends first. */
function flushOutput(): Promise<unknown> {
  const behind = [stdout, stderr].filter((stream) => stream.writableLength > 0);
  return Promise.all(behind.map((stream) => new Promise((resolve) => stream.write("", resolve))));
}

/** The thread's side of the protocol: claims runs in ring order and executes them one at a time. */
export class Runner {
  readonly #ring: Ring;
  readonly #bell: MessagePort;
  readonly #parcels: MessagePort;
  readonly #arena = new ScratchArena();
  readonly #loader = new TaskLoader();
  readonly #addresses = new Map<number, TaskAddress>();
  readonly #tasks: (Task<unknown, unknown> | undefined)[] = [];
  #slot = 0;
  #execution: Execution | undefined;
  #isWorking = false;

  constructor({ memory, bell, parcels }: ThreadData) {
    this.#ring = new Ring(memory);
    this.#bell = bell;
    this.#parcels = parcels;
  }

  /** Listens for work, and tells the pool so with a first ring of the bell. */
  start(): void {
    this.#bell.on("message", () => {
      if (this.#isWorking) this.#execution?.poll();
      else void this.#work();
    });
    this.#ring.flags.set(Flag.THREAD_ASLEEP, true);
    this.#bell.postMessage(0);
  }

  async #work(): Promise<void> {
    const ring = this.#ring;
    this.#isWorking = true;
    for (let count = 1; this.#claim(); count++) {
      let state: number = State.RETURNED;
      try {
        const taskId = ring.word(this.#slot, Word.TASK);
        const task = this.#tasks[taskId] ?? (await this.#load(taskId));
        const input = ring.cells.read(this.#slot, this.#receiveInput);
        const execution = this.#begin(task);
        const returned = task.fn(input, execution);
        const result = isThenable(returned) ? await returned : returned;
        // A task that overran fails even if the pool was too busy to notice.
        execution.throwIfAborted();
        this.#writeOutcome(result);
      } catch (error) {
        state = State.THREW;
        this.#writeOutcome(encodeThrow((this.#execution?.poll() ?? { reason: error }).reason), true);
      }
      this.#execution?.end();
      this.#execution = undefined;
      if (stdout.writableLength > 0 || stderr.writableLength > 0) {
        ring.store(this.#slot, Word.STATE, State.CLAIMED);
        await flushOutput();
      }
      ring.store(this.#slot, Word.STATE, state);
      ring.flags.wake(Flag.POOL_ASLEEP, this.#bell);
      this.#slot = slotAfter(this.#slot, 1);
      if (count % TASKS_PER_TURN === 0) await new Promise((resolve) => setImmediate(resolve));
    }
    this.#isWorking = false;
  }

  /** Claims the next slot, or returns `false` with the bell asked for. */
  #claim(): boolean {
    const ring = this.#ring;
    if (ring.take(this.#slot, State.CLAIMED)) return true;
    if (ring.flags.isRaised(Flag.MAY_SPIN)) {
      const untilMs = nowMs() + SPIN_MS;
      while (ring.load(this.#slot, Word.STATE) !== State.READY && nowMs() < untilMs);
      if (ring.take(this.#slot, State.CLAIMED)) return true;
    }
    ring.flags.set(Flag.THREAD_ASLEEP, true);
    if (!ring.take(this.#slot, State.CLAIMED)) return false;
    ring.flags.set(Flag.THREAD_ASLEEP, false);
    return true;
  }

  async #load(taskId: number): Promise<Task<unknown, unknown>> {
    while (!this.#addresses.has(taskId)) this.#receive();
    this.#ring.flags.set(Flag.LOADING, true);
    try {
      this.#tasks[taskId] = await this.#loader.load(this.#addresses.get(taskId) as TaskAddress);
      return this.#tasks[taskId];
    } finally {
      this.#ring.flags.set(Flag.LOADING, false);
    }
  }

  #receive(): PoolMessage {
    const message = receiveMessageOnPort(this.#parcels)?.message as PoolMessage | undefined;
    if (message === undefined) throw new Error("A run's input did not reach its thread");
    if ("address" in message) this.#addresses.set(message.taskId, message.address);
    return message;
  }

  readonly #receiveInput = (ticket: number): unknown => {
    for (;;) {
      const message = this.#receive();
      if ("ticket" in message && message.ticket === ticket) return unpack(message.parcel);
    }
  };

  readonly #isStopRequested = (): boolean => this.#ring.load(this.#slot, Word.STOP) === 1;

  #begin(task: Task<unknown, unknown>): Execution {
    const ring = this.#ring;
    const slot = this.#slot;
    const timeoutMs = ring.real(slot, Real.TIMEOUT_MS);
    const maxBytes = ring.real(slot, Real.MAX_BYTES);
    const execution = new Execution(this.#arena, task.name, timeoutMs, maxBytes, this.#isStopRequested);
    this.#execution = execution;
    // A run that was aborted while its module loaded never starts.
    if (this.#isStopRequested()) execution.throwIfAborted();
    if (timeoutMs !== Infinity) {
      ring.setReal(slot, Real.STARTED_AT_MS, execution.startedAtMs);
      ring.store(slot, Word.STATE, State.TIMED);
    }
    return execution;
  }

  #writeOutcome(value: unknown, asParcel = false): void {
    if (!asParcel && this.#ring.cells.write(this.#slot, value)) return;
    this.#parcels.postMessage(pack(value));
    this.#ring.cells.writeTicket(this.#slot, 0);
  }
}
