import type { MessagePort, TransferListItem } from "node:worker_threads";
import { type Parcel, unpack } from "../../internal/serialize/clone.ts";
import { encodeThrow } from "../../internal/serialize/error-codec.ts";
import { WAKE_UP } from "../../internal/serialize/flags.ts";
import { collectForPeer, countReceived, countSentParcel } from "../../internal/serialize/shared-garbage.ts";
import { packBulk, unpackBulk } from "../../internal/serialize/table.ts";
import { NO_FIT } from "../../internal/serialize/view-codec.ts";
import { nowMs } from "../../platform/clock.ts";
import { builtin, threads } from "../../platform/node.ts";
import { exitWithoutListeners } from "../../platform/node-private.ts";
import type { Transferable } from "../../pool/pool.ts";
import { decodeHeader, type JobHeader } from "../job-header.ts";
import { WatchState } from "../memory-limit/watch-state.ts";
import type { Modules } from "../runtime/load.ts";
import { Output } from "../runtime/output.ts";
import { Runner } from "../runtime/runner.ts";
import { resemblePlainWorker } from "../runtime/surroundings.ts";
import type { WorkerEndpoint } from "../runtime/worker-endpoint.ts";
import { SPIN_MS, slotAfter } from "../slots.ts";
import {
  EXIT,
  Flag,
  type PoolMessage,
  Real,
  Ring,
  State,
  type ThreadData,
  type ThreadParcel,
  Word,
} from "./protocol.ts";
import { streamKind } from "./streams.ts";

/** The thread's side of the protocol. */
class ThreadWorkerEndpoint implements WorkerEndpoint {
  readonly watchState: WatchState;
  readonly output = new Output(() => this.#ring.flags.set(Flag.OUTPUT_STALLED, true));
  readonly #ring: Ring;
  readonly #wakeUps: MessagePort;
  readonly #parcels: MessagePort;
  /** The shared buffers that slots may refer to, by id. */
  readonly #shared: SharedArrayBuffer[] = [];
  #received = 0;
  #stale = 0;
  #slot = 0;
  #hasPosted = false;

  constructor({ memory, watchState, wakeUps, parcels }: ThreadData) {
    this.#ring = new Ring(
      { idOf: () => undefined, bufferOf: (id) => this.#shared[id] as SharedArrayBuffer },
      memory,
    );
    this.watchState = new WatchState(watchState);
    this.#wakeUps = wakeUps;
    this.#parcels = parcels;
  }

  listen(onWakeUp: () => void): void {
    this.#wakeUps.on("message", (message) => (message === EXIT ? this.output.exitWhenWritten() : onWakeUp()));
  }

  claim(): JobHeader | undefined {
    const ring = this.#ring;
    const slot = this.#slot;
    if (!(ring.take(slot, State.CLAIMED) || this.#claimSoon())) {
      const stale = ring.staleParcels;
      // Only when it has changed: after the counts wrap around, an old count would look like a new one.
      if (stale !== this.#stale) this.#skipTo(stale);
      this.#stale = stale;
      return undefined;
    }
    return decodeHeader(ring.word(slot, Word.HEADER), ring.reals, ring.realIndex(slot, Real.LIMITS));
  }

  flush(): void {
    // Publishing an outcome wakes the pool by itself.
    if (this.#hasPosted) this.#ring.flags.wake(Flag.POOL_ASLEEP, this.#wakeUps);
    this.#hasPosted = false;
  }

  flushSoon(): void {
    this.flush();
  }

  readInput(): unknown {
    this.#skipTo(this.#ring.word(this.#slot, Word.PARCELS_BEFORE));
    return this.#ring.cells.read(this.#slot, this.#receiveInput);
  }

  isStopRequested(): boolean {
    return this.#ring.load(this.#slot, Word.STOP) === 1;
  }

  start({ limits }: JobHeader, startedAtMs: number): void {
    const ring = this.#ring;
    ring.setReal(this.#slot, Real.STARTED_AT_MS, startedAtMs);
    if (limits.timeoutMs !== Infinity) ring.store(this.#slot, Word.STATE, State.TIMED);
    ring.setWord(this.#slot, Word.STARTED, 1);
  }

  stopClock(): void {
    this.#ring.store(this.#slot, Word.STATE, State.CLAIMED);
  }

  post(type: number, value: unknown, transfer?: readonly Transferable[]): number {
    const { messages } = this.#ring;
    this.#hasPosted = true;
    const bytes = transfer === undefined ? messages.write(this.#slot, type, value) : NO_FIT;
    if (bytes !== NO_FIT) return bytes;
    const parcel = this.#postParcel(value, transfer);
    messages.writeParcel(this.#slot, type);
    // A new shared buffer is not copied, but it holds memory until the caller has taken it.
    return parcel.bytes + (parcel.newSharedBytes ?? 0);
  }

  postNumbers(type: number, numbers: readonly number[]): void {
    this.#ring.messages.writeNumbers(this.#slot, type, numbers);
  }

  delivered(known: number): number {
    const ring = this.#ring;
    const read = (): number => ring.load(this.#slot, Word.DELIVERED);
    const untilMs = ring.flags.isRaised(Flag.MAY_SPIN) ? nowMs() + SPIN_MS : 0;
    while (read() === known && nowMs() < untilMs);
    if (read() === known) ring.flags.set(Flag.THREAD_ASLEEP, true);
    return read();
  }

  putOutcome(value: unknown, transfer?: readonly Transferable[]): void {
    if (transfer === undefined && this.#ring.cells.write(this.#slot, value)) return;
    this.#postParcel(value, transfer);
    this.#ring.cells.markParcel(this.#slot);
  }

  putThrow(thrown: unknown): void {
    this.putOutcome(encodeThrow(thrown));
  }

  publish(hasThrown: boolean): void {
    const ring = this.#ring;
    ring.store(this.#slot, Word.STATE, hasThrown ? State.THREW : State.RETURNED);
    ring.flags.wake(Flag.POOL_ASLEEP, this.#wakeUps);
    this.#slot = slotAfter(this.#slot, 1);
  }

  halt(): void {
    exitWithoutListeners(1);
  }

  /** Busy-waits briefly for a job. If none comes, it asks for a wake-up. */
  #claimSoon(): boolean {
    const ring = this.#ring;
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

  #postParcel(value: unknown, transfer: readonly Transferable[] | undefined): Parcel {
    const parcel: ThreadParcel = countSentParcel(packBulk(value));
    const streams = transfer?.filter((item) => streamKind(item) !== undefined) ?? [];
    if (streams.length > 0) parcel.hasStreams = true;
    this.#parcels.postMessage(parcel, transfer as readonly TransferListItem[] | undefined);
    for (const stream of streams) this.#countIfWritable(stream);
    return parcel;
  }

  /** The caller's end of a writable stream closes before this end has written the last chunks. */
  #countIfWritable(stream: object): void {
    if (streamKind(stream) === "Readable") return;
    this.#ring.addOpenWritables(1);
    builtin("stream").finished(((stream as TransformStream).writable ?? stream) as never, () => {
      this.#ring.addOpenWritables(-1);
      this.#wakeUps.postMessage(WAKE_UP);
    });
  }

  /** Reads the port until `count` parcels have been read in all, and discards any inputs. Counts wrap around. */
  #skipTo(count: number): void {
    while (((count - this.#received) | 0) > 0) {
      try {
        const message = this.#receive();
        if ("lend" in message) {
          this.#shared.push(message.lend);
          countReceived([message.lend], 0);
        } else if ("garbageBytes" in message) {
          this.#shared.length = 0;
          collectForPeer(message.garbageBytes);
        }
      } catch {
        // The input of a recalled job could not be read. That must not fail the current job.
      }
    }
  }

  #receive(): PoolMessage {
    this.#received = (this.#received + 1) | 0;
    return threads.receiveMessageOnPort(this.#parcels)?.message;
  }

  readonly #receiveInput = (): unknown => {
    const parcel = this.#receive() as Parcel;
    // As 0 bytes, because the pool counts them, and says when to collect.
    if (parcel.shared !== undefined) countReceived(parcel.shared, 0);
    return unpackBulk(parcel);
  };
}

/** Serves a pool from this thread. */
export function runThread(data: ThreadData, importModule: Modules["importModule"]): void {
  resemblePlainWorker(data.envChanges);
  new Runner(new ThreadWorkerEndpoint(data), data, unpack(data.data), importModule).start();
}
