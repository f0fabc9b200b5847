import type { MessagePort } from "node:worker_threads";
import { isThenable } from "../../calls/calls.ts";
import { type Parcel, pack, unpack } from "../../crossing/clone.ts";
import { encodeThrow } from "../../crossing/error-codec.ts";
import { WAKE_UP } from "../../crossing/flags.ts";
import { nextTurn, nowMs } from "../../platform/clock.ts";
import { threads } from "../../platform/node.ts";
import { Execution } from "../execution.ts";
import { ScratchArena } from "../scratch.ts";
import type { Task, TaskAddress } from "../task.ts";
import { type Modules, TaskLoader } from "./load.ts";
import { Output } from "./output.ts";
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

/** The thread's side of the protocol: claims runs in ring order and executes them one at a time. */
export class Runner {
  readonly #ring: Ring;
  readonly #bell: MessagePort;
  readonly #parcels: MessagePort;
  readonly #arena = new ScratchArena();
  readonly #loader: TaskLoader;
  readonly #addresses = new Map<number, TaskAddress>();
  readonly #tasks: (Task<unknown, unknown> | undefined)[] = [];
  /** For each task: `true` if it has returned only plain values, `false` once it has returned a promise. */
  readonly #isSync: (boolean | undefined)[] = [];
  readonly #output = new Output();
  #received = 0;
  #slot = 0;
  #execution: Execution | undefined;
  #isWorking = false;

  constructor({ memory, bell, parcels, home }: ThreadData, importModule: Modules["importModule"]) {
    this.#loader = new TaskLoader({ importModule, home });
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
    this.#bell.postMessage(WAKE_UP);
  }

  async #work(): Promise<void> {
    const ring = this.#ring;
    // Tasks that have run since the event loop last had a turn. What they left behind, such as an
    // unhandled rejection, strikes at the next turn, which must not fall within another task.
    let sinceTurn = 0;
    this.#isWorking = true;
    while (this.#claim()) {
      const taskId = ring.word(this.#slot, Word.TASK);
      let state: number = State.RETURNED;
      if (sinceTurn >= TASKS_PER_TURN || (sinceTurn > 0 && this.#isSync[taskId] !== true)) {
        await nextTurn();
        sinceTurn = 0;
      }
      try {
        const input = this.#readInput();
        const task = this.#tasks[taskId] ?? (await this.#load(taskId));
        const execution = this.#begin(task);
        const returned = task.fn(input, execution);
        const isAsync = isThenable(returned);
        this.#isSync[taskId] = !isAsync && this.#isSync[taskId] !== false;
        const result = isAsync ? await returned : returned;
        // A task that overran fails even if the pool was too busy to notice.
        execution.throwIfAborted();
        if (!ring.cells.write(this.#slot, result)) this.#postOutcome(result);
      } catch (error) {
        state = State.THREW;
        this.#postOutcome(encodeThrow((this.#execution?.poll() ?? { reason: error }).reason));
      }
      this.#execution?.end();
      this.#execution = undefined;
      sinceTurn++;
      if (this.#isSync[taskId] === false || this.#output.isBehind()) {
        ring.store(this.#slot, Word.STATE, State.CLAIMED);
        await (this.#output.isBehind() ? this.#output.flush() : nextTurn());
        sinceTurn = 0;
      }
      ring.store(this.#slot, Word.STATE, state);
      ring.flags.wake(Flag.POOL_ASLEEP, this.#bell);
      this.#slot = slotAfter(this.#slot, 1);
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
    this.#ring.flags.set(Flag.LOADING, true);
    try {
      this.#tasks[taskId] = await this.#loader.load(this.#addresses.get(taskId) as TaskAddress);
      return this.#tasks[taskId];
    } finally {
      this.#ring.flags.set(Flag.LOADING, false);
    }
  }

  #readInput(): unknown {
    while (this.#received < this.#ring.real(this.#slot, Real.MESSAGES_BEFORE)) {
      try {
        const message = this.#receive();
        if ("address" in message) this.#addresses.set(message.taskId, message.address);
      } catch {
        // The input of a recalled run, which is no concern of this one.
      }
    }
    return this.#ring.cells.read(this.#slot, this.#receiveInput);
  }

  #receive(): PoolMessage {
    this.#received++;
    return threads.receiveMessageOnPort(this.#parcels)?.message;
  }

  readonly #receiveInput = (): unknown => unpack(this.#receive() as Parcel);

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
    ring.setWord(slot, Word.STARTED, 1);
    return execution;
  }

  #postOutcome(value: unknown): void {
    this.#parcels.postMessage(pack(value));
    this.#ring.cells.markParcel(this.#slot);
  }
}
