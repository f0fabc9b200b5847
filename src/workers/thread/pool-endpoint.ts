import type { MessagePort, TransferListItem, Worker, WorkerOptions } from "node:worker_threads";
import { messageOf } from "../../common/text.ts";
import { ignore } from "../../internal/calls/calls.ts";
import type { Parcel } from "../../internal/serialize/clone.ts";
import { WAKE_UP } from "../../internal/serialize/flags.ts";
import { countReceivedParcel, countSentParcel } from "../../internal/serialize/shared-garbage.ts";
import { packBulk, unpackBulk } from "../../internal/serialize/table.ts";
import { after, type Cancel, nowMs } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { threads } from "../../platform/node.ts";
import { CleanExit } from "../clean-exit.ts";
import { encodeHeader } from "../job-header.ts";
import { interruptWorker } from "../memory-limit/interrupt.ts";
import { WatchState } from "../memory-limit/watch-state.ts";
import { Watcher } from "../memory-limit/watcher.ts";
import type { MessageReceiver } from "../messages.ts";
import type { Job } from "../scheduler/job.ts";
import { type EndpointOwner, type PoolEndpoint, Stage } from "../scheduler/pool-endpoint.ts";
import { LentBuffers } from "./lent-buffers.ts";
import { EXIT, Flag, type PoolMessage, Real, Ring, State, type ThreadParcel, Word } from "./protocol.ts";
import { spawn } from "./spawn.ts";
import { OpenStreams } from "./streams.ts";

/** The longest wait between attempts to end a thread. Nothing can end it during a native call. */
const MAX_RETRY_MS = 60_000;

/** What the threads of one pool have in common. */
export interface ThreadSetup {
  readonly options: WorkerOptions;
  readonly data: Parcel;
}

/** The pool's side of the protocol, for one thread. */
export class ThreadPoolEndpoint implements PoolEndpoint {
  readonly streams: OpenStreams;
  readonly #owner: EndpointOwner;
  readonly #exit = new CleanExit(() => this.#owner.replace());
  readonly #lent = new LentBuffers(
    (message) => this.#post(message),
    () => this.#dropStale(),
  );
  readonly #ring = new Ring(this.#lent);
  readonly #watchState = new WatchState();
  readonly #wakeUps: MessagePort;
  readonly #parcels: MessagePort;
  readonly #worker: Worker;
  #watcher: Watcher | undefined;
  #cancelRetry: Cancel | undefined;
  #retryMs = 1;
  #posted = 0;
  /** Whether the port holds a parcel that no job will read. Such a parcel keeps memory alive. */
  #hasStale = false;
  #error: unknown;

  constructor(owner: EndpointOwner, { options, data }: ThreadSetup) {
    const wakeUps = new threads.MessageChannel();
    const parcels = new threads.MessageChannel();
    this.#owner = owner;
    this.streams = new OpenStreams(owner, () => this.#ring.addOpenWritables(0) > 0);
    this.#wakeUps = wakeUps.port1;
    this.#parcels = parcels.port1;
    try {
      const shared = { memory: this.#ring.memory, watchState: this.#watchState.memory };
      this.#worker = spawn({ ...shared, wakeUps: wakeUps.port2, parcels: parcels.port2, data }, options);
    } catch (error) {
      this.#close();
      throw error;
    }
    this.#wakeUps.on("message", () => {
      this.streams.check();
      owner.changed();
    });
    this.#wakeUps.unref();
    this.#worker.on("error", (error) => {
      this.#error ??= error;
    });
    this.#worker.on("exit", (code) => this.#onExit(code));
  }

  send(job: Job, roomBytes: number): boolean {
    const ring = this.#ring;
    const { slot, settings } = job;
    this.#lent.makeRoom();
    const isInline =
      job.parcel === undefined && settings.transfer === undefined && ring.cells.write(slot, job.input);
    ring.setWord(slot, Word.PARCELS_BEFORE, this.#posted);
    if (!isInline) {
      job.parcel ??= packBulk(job.input);
      if (job.parcel.bytes > roomBytes) return false;
      const parcel = countSentParcel(job.parcel as Parcel, this.#lent.peer);
      this.#post(parcel, settings.transfer as readonly TransferListItem[] | undefined);
      ring.cells.markParcel(slot);
    }
    const limitsAt = ring.realIndex(slot, Real.LIMITS);
    ring.setWord(
      slot,
      Word.HEADER,
      encodeHeader(job.kind, job.task?.id ?? 0, settings, ring.reals, limitsAt),
    );
    ring.setWord(slot, Word.STOP, 0);
    ring.setWord(slot, Word.STARTED, 0);
    ring.setWord(slot, Word.DELIVERED, 0);
    ring.store(slot, Word.STATE, State.READY);
    if (settings.limits.maxMemoryBytes !== Infinity) this.#watcher ??= this.#watch();
    return true;
  }

  flush(maySpin: boolean): void {
    this.#ring.flags.set(Flag.MAY_SPIN, maySpin);
    this.#ring.flags.wake(Flag.THREAD_ASLEEP, this.#wakeUps);
  }

  listen(): void {
    this.#ring.flags.set(Flag.POOL_ASLEEP, true);
  }

  keepAlive(isNeeded: boolean): void {
    if (isNeeded) this.#worker.ref();
    else this.#worker.unref();
    if (this.#hasStale) this.#dropStale();
    if (this.#ring.flags.isRaised(Flag.OUTPUT_STALLED)) this.#exit.require();
  }

  stageOf({ slot }: Job): number {
    const state = this.#ring.load(slot, Word.STATE);
    if (state >= State.RETURNED) return Stage.DONE;
    if (state === State.READY) return Stage.WAITING;
    return this.#ring.word(slot, Word.STARTED) === 1 ? Stage.STARTED : Stage.CLAIMED;
  }

  ranMs({ slot }: Job): number {
    // In this order, so that a task which has just finished is not taken for late.
    const atMs = nowMs();
    return this.#ring.load(slot, Word.STATE) === State.TIMED
      ? atMs - this.#ring.real(slot, Real.STARTED_AT_MS)
      : 0;
  }

  startedAtMs({ slot }: Job): number {
    return this.#ring.real(slot, Real.STARTED_AT_MS);
  }

  readMessages({ slot }: Job, receiver: MessageReceiver): number {
    return this.#ring.messages.read(slot, receiver, this.#receiveParcel);
  }

  acknowledge({ slot }: Job, count: number): void {
    this.#ring.store(slot, Word.DELIVERED, count);
    this.#ring.flags.wake(Flag.THREAD_ASLEEP, this.#wakeUps);
  }

  hasThrown({ slot }: Job): boolean {
    return this.#ring.word(slot, Word.STATE) === State.THREW;
  }

  outcomeOf({ slot }: Job): unknown {
    return this.#ring.cells.read(slot, this.#receiveParcel);
  }

  recall(count: number, done: (taken: number) => void): void {
    const { inFlight } = this.#owner;
    let taken = 0;
    for (; taken < count; taken++) {
      const { slot, parcel } = inFlight.at(inFlight.length - 1 - taken);
      if (!this.#ring.take(slot, State.VACANT)) break;
      this.#hasStale ||= parcel !== undefined;
    }
    done(taken);
  }

  requestStop({ slot }: Job): void {
    this.#ring.store(slot, Word.STOP, 1);
    this.#wakeUps.postMessage(WAKE_UP);
  }

  end(): void {
    // Ending a thread loses only its buffered output. Node still writes its profiles.
    if (!this.#ring.flags.isRaised(Flag.OUTPUT_STALLED) || this.#cancelRetry !== undefined) {
      this.kill();
      return;
    }
    // The output moves to this thread's buffers, where it can wait for a slow reader without the worker.
    for (const name of ["stdout", "stderr"] as const)
      this.#worker[name]
        .unpipe()
        .on("data", (chunk) => process[name].write(chunk))
        .resume();
    this.#wakeUps.postMessage(EXIT);
    this.#exit.require();
    this.#exit.begin(() => this.kill());
  }

  kill(): void {
    if (this.#cancelRetry !== undefined) return;
    this.#watcher?.close();
    this.#terminate();
  }

  /** A termination is lost if it arrives while the inspector handles a message, so this repeats until the exit. */
  #terminate(): void {
    if (this.#watcher?.isInterrupting) {
      this.#cancelRetry = detached(() => after(1, () => this.#terminate()));
      return;
    }
    // Each call adds a listener.
    this.#worker.setMaxListeners(0);
    this.#retryMs = Math.min(2 * this.#retryMs, MAX_RETRY_MS);
    this.#cancelRetry = detached(() => after(this.#retryMs, () => this.#terminate()));
    // Last, since on Deno the thread exits within this call, and that cancels the retry.
    void this.#worker.terminate();
  }

  #watch(): Watcher {
    const interrupt = (): void => interruptWorker(this.#worker.threadId);
    const onTick = (): void => {
      if (this.#watchState.overLimitBytes > 0) this.kill();
    };
    return detached(() => new Watcher(this.#watchState, { interrupt, onTick }));
  }

  /** Makes an idle thread discard the parcels that no job will read. A busy thread does that by itself. */
  #dropStale(): void {
    this.#hasStale = this.#owner.inFlight.length > 0;
    if (this.#hasStale) return;
    this.#ring.staleParcels = this.#posted;
    this.#wakeUps.postMessage(WAKE_UP);
  }

  #post(message: PoolMessage, transfer?: readonly TransferListItem[]): void {
    this.#parcels.postMessage(message, transfer);
    this.#posted = (this.#posted + 1) | 0;
  }

  readonly #receiveParcel = (): unknown => {
    const parcel = threads.receiveMessageOnPort(this.#parcels)?.message as ThreadParcel;
    const value = unpackBulk(countReceivedParcel(parcel, this.#lent.peer));
    return parcel.hasStreams ? this.streams.watch(value) : value;
  };

  #onExit(code: number): void {
    const cause = this.#error;
    const why = cause === undefined ? `it exited with code ${code}` : messageOf(cause);
    const options = cause === undefined ? undefined : { cause };
    this.#owner.exited({
      why,
      options,
      heldBytes: this.#watchState.overLimitBytes,
      peakBytes: this.#watchState.peakBytes,
    });
    // After `exited`, which takes the last results. They may hold streams too.
    this.streams.failAll(why, options);
    this.#close();
  }

  #close(): void {
    this.#cancelRetry?.();
    this.#cancelRetry = ignore;
    this.#watcher?.close();
    this.#lent.close();
    this.#exit.close();
    this.#parcels.close();
    this.#wakeUps.close();
  }
}
