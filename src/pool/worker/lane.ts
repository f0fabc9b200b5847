import type { MessagePort, TransferListItem } from "node:worker_threads";
import { type Parcel, pack, unpack } from "../../crossing/clone.ts";
import { decodeThrow, type EncodedThrow } from "../../crossing/error-codec.ts";
import { threads } from "../../platform/node.ts";
import { type PoolMessage, Real, Ring, SLOTS, State, slotAfter, Word } from "./protocol.ts";
import type { Run } from "./run.ts";

/** How much may be cloned ahead for a busy thread. Larger inputs wait for an idle one. */
const MAX_PARCEL_BYTES = 256 * 1024;

/** The pool's side of one ring: the runs that a thread has been dealt, oldest first. */
export class Lane {
  readonly ring: Ring = new Ring();
  /** The end of the parcel port that goes to the thread. */
  readonly remotePort: MessagePort;
  /** Runs that are dealt and not yet collected. */
  length = 0;
  readonly #port: MessagePort;
  readonly #runs: (Run | undefined)[] = new Array(SLOTS).fill(undefined);
  readonly #announced: boolean[] = [];
  #head = 0;
  #messages = 0;
  /** A recalled run's parcel stays on the port, so it counts until the lane is empty. */
  #parcelBytes = 0;

  constructor() {
    const { port1, port2 } = new threads.MessageChannel();
    this.#port = port1;
    this.remotePort = port2;
  }

  /** The oldest run: the one that the thread is on, or is about to claim. */
  get first(): Run | undefined {
    return this.#runs[this.#head];
  }

  /** The run `index` places after the oldest. */
  at(index: number): Run {
    return this.#runs[slotAfter(this.#head, index)] as Run;
  }

  /** How many runs are ahead of this one. */
  indexOf(run: Run): number {
    return slotAfter(run.slot, -this.#head);
  }

  /**
   * Puts a run in the next slot, or returns `false` if it must wait for an emptier lane.
   *
   * @throws When the input cannot be cloned.
   */
  push(run: Run): boolean {
    const { ring } = this;
    const { task, settings } = run;
    const slot = slotAfter(this.#head, this.length);
    if (this.#announced[task.id] !== true) {
      this.#post({ taskId: task.id, address: { module: task.module, name: task.name } });
      this.#announced[task.id] = true;
    }
    ring.setReal(slot, Real.MESSAGES_BEFORE, this.#messages);
    const isInline =
      run.parcel === undefined && settings.transfer === undefined && ring.cells.write(slot, run.input);
    if (!isInline && !this.#sendParcel(run, slot)) return false;
    ring.setWord(slot, Word.TASK, task.id);
    ring.setWord(slot, Word.STOP, 0);
    ring.setWord(slot, Word.STARTED, 0);
    ring.setReal(slot, Real.TIMEOUT_MS, settings.timeoutMs);
    ring.setReal(slot, Real.MAX_BYTES, settings.maxBytes);
    ring.store(slot, Word.STATE, State.READY);
    run.slot = slot;
    this.#runs[slot] = run;
    this.length++;
    return true;
  }

  /** Takes back the newest run, unless the thread has claimed it. */
  pop(): Run | undefined {
    const slot = slotAfter(this.#head, this.length - 1);
    if (this.length === 0 || !this.ring.take(slot, State.VACANT)) return undefined;
    const run = this.#runs[slot];
    this.#runs[slot] = undefined;
    if (--this.length === 0) this.#parcelBytes = 0;
    return run;
  }

  /** Removes the oldest run without settling it. */
  shift(): Run {
    const run = this.first as Run;
    this.#runs[this.#head] = undefined;
    this.#head = slotAfter(this.#head, 1);
    this.#parcelBytes = --this.length === 0 ? 0 : this.#parcelBytes - (run.parcel?.bytes ?? 0);
    return run;
  }

  /** Settles the runs that have finished, and returns how many. */
  collect(): number {
    let count = 0;
    for (; this.length > 0; count++) {
      const state = this.ring.load(this.#head, Word.STATE);
      if (state < State.RETURNED) break;
      const run = this.shift();
      try {
        const value = this.ring.cells.read(run.slot, this.#receiveOutcome);
        if (state === State.RETURNED) run.resolve(value);
        else run.reject(decodeThrow(value as EncodedThrow));
      } catch (error) {
        run.reject(error);
      }
    }
    return count;
  }

  /** Lets go of the port, and of whatever is still on it. */
  close(): void {
    this.#port.close();
  }

  #sendParcel(run: Run, slot: number): boolean {
    const { transfer } = run.settings;
    // What is transferred cannot be sent again, so it must never wait behind another run.
    if (transfer !== undefined && this.length > 0) return false;
    run.parcel ??= pack(run.input);
    if (this.length > 0 && this.#parcelBytes + run.parcel.bytes > MAX_PARCEL_BYTES) return false;
    this.#post(run.parcel, transfer as readonly TransferListItem[] | undefined);
    this.ring.cells.markParcel(slot);
    this.#parcelBytes += run.parcel.bytes;
    return true;
  }

  #post(message: PoolMessage, transfer?: readonly TransferListItem[]): void {
    this.#port.postMessage(message, transfer);
    this.#messages++;
  }

  readonly #receiveOutcome = (): unknown =>
    unpack(threads.receiveMessageOnPort(this.#port)?.message as Parcel);
}
