import { messageOf } from "../../common/text.ts";
import { decodeThrow, type EncodedThrow } from "../../internal/serialize/error-codec.ts";
import { after, afterTurn, type Cancel, nowMs } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { CleanExit } from "../clean-exit.ts";
import { encodeHeader } from "../job-header.ts";
import { ceilingDeath } from "../memory-limit/ceiling.ts";
import type { MessageReceiver } from "../messages.ts";
import type { Launch } from "../options.ts";
import type { Job } from "../scheduler/job.ts";
import { type EndpointOwner, type PoolEndpoint, Stage } from "../scheduler/pool-endpoint.ts";
import { SLOTS } from "../slots.ts";
import { Child } from "./child.ts";
import { type Frame, FrameWriter } from "./frames.ts";
import { Fd, Type, WINDOW } from "./protocol.ts";
import { spawn, writesFilesOnExit } from "./spawn.ts";
import type { ValueCodec } from "./values.ts";

/** A child that does not answer a recall in this time is frozen. It is killed, or an aborted run would never settle. */
const MAX_SILENCE_MS = 30_000;

/** What the processes of one pool have in common. */
export interface ProcessSetup extends Launch {
  readonly values: ValueCodec;
  readonly data: Uint8Array;
  readonly maxResidentBytes: number;
}

/** An input as bytes. */
interface Encoded {
  readonly payload: Uint8Array;
  readonly bytes: number;
}

/** What the child has said of the job in a slot. */
interface Progress {
  number: number;
  stage: number;
  timedFromMs: number;
  /** On the child's clock. */
  startedAtMs: number;
  messages: Frame[] | undefined;
  peakBytes: number;
  outcome: Frame | undefined;
}

/** The pool's side of the protocol, for one child process. */
export class ProcessPoolEndpoint implements PoolEndpoint {
  readonly #owner: EndpointOwner;
  readonly #values: ValueCodec;
  readonly #maxResidentBytes: number;
  readonly #child: Child;
  readonly #exit: CleanExit;
  readonly #writesFilesOnExit: boolean;
  readonly #jobs = new FrameWriter();
  readonly #requests = new FrameWriter();
  readonly #slots: Progress[] = Array.from({ length: SLOTS }, () => ({
    number: 0,
    stage: Stage.WAITING,
    timedFromMs: Infinity,
    startedAtMs: 0,
    messages: undefined,
    peakBytes: 0,
    outcome: undefined,
  }));
  /** The slot of each job, by its number within the window. */
  readonly #slotOf = new Uint16Array(WINDOW);
  #number = 0;
  #recall: { readonly done: (taken: number) => void; readonly cancel: Cancel } | undefined;
  /** This thread's clock minus the child's. The frame that arrived most quickly gives the best estimate. */
  #clockOffsetMs = Infinity;
  /** The acknowledgement that goes out after this turn of the event loop, in place of one for each value. */
  #acknowledged: { number: number; count: number } | undefined;
  #heldBytes = 0;
  #overCeilingBytes = 0;
  #error: { readonly cause: unknown } | undefined;

  constructor(owner: EndpointOwner, setup: ProcessSetup) {
    this.#owner = owner;
    this.#values = setup.values;
    this.#maxResidentBytes = setup.maxResidentBytes;
    this.#exit = new CleanExit(() => owner.replace());
    this.#writesFilesOnExit = writesFilesOnExit(setup);
    this.#child = new Child(() => spawn(setup, setup.maxResidentBytes), {
      onFrame: this.#onFrame,
      onRead: () => owner.changed(),
      onError: (cause) => {
        this.#error ??= { cause };
      },
      onClose: (code, signal) => this.#onClose(code, signal),
    });
    this.#jobs.add(Type.DATA, 0, 0, [], setup.data);
    this.flush();
  }

  send(job: Job, roomBytes: number): boolean {
    const { first } = this.#owner.inFlight;
    const { transfer } = job.settings;
    const number = (this.#number + 1) | 0;
    if (first !== undefined && ((number - this.#progress(first).number) | 0) >= WINDOW) return false;
    const payload = (job.parcel as Encoded | undefined)?.payload ?? this.#values.borrow(job.input, transfer);
    if (this.#values.isKept(payload)) {
      job.parcel ??= { payload, bytes: payload.length } as Encoded;
      if (payload.length > roomBytes) return false;
    }
    const limits: number[] = [];
    const header = encodeHeader(job.kind, job.task?.id ?? 0, job.settings, limits, 0);
    this.#jobs.add(Type.JOB, number, header, limits, payload);
    const progress = this.#progress(job);
    progress.number = this.#number = number;
    progress.stage = Stage.WAITING;
    progress.peakBytes = 0;
    progress.timedFromMs = Infinity;
    this.#slotOf[number & (WINDOW - 1)] = job.slot;
    return true;
  }

  flush(): void {
    this.#jobs.flush(this.#writeJobs);
  }

  listen(): void {
    // A pipe always reports its data, so there is nothing to ask for.
  }

  keepAlive(isNeeded: boolean): void {
    this.#child.keepAlive(isNeeded);
    // Only a child that has worked, or a pool with a minimum would replace its children for ever.
    if (this.#writesFilesOnExit && this.#number !== 0) this.#exit.require();
  }

  stageOf(job: Job): number {
    return this.#progress(job).stage;
  }

  ranMs(job: Job): number {
    return Math.max(0, nowMs() - this.#progress(job).timedFromMs);
  }

  startedAtMs(job: Job): number {
    return this.#progress(job).startedAtMs + this.#clockOffsetMs;
  }

  readMessages(job: Job, receiver: MessageReceiver): number {
    const { messages = [] } = this.#progress(job);
    const count = messages.length;
    for (let frame = messages.shift(); frame !== undefined; frame = messages.shift())
      receiver.receive(frame.word, frame.reals.length > 0 ? frame.reals : this.#values.decode(frame.payload));
    return count;
  }

  acknowledge(job: Job, count: number): void {
    if (this.#acknowledged === undefined) afterTurn(this.#sendAcknowledgement);
    this.#acknowledged = { number: this.#progress(job).number, count };
  }

  readonly #sendAcknowledgement = (): void => {
    const { number, count } = this.#acknowledged as { number: number; count: number };
    this.#acknowledged = undefined;
    this.#jobs.add(Type.DELIVERED, number, count);
    this.flush();
  };

  hasThrown(job: Job): boolean {
    return this.#progress(job).outcome?.type === Type.THREW;
  }

  outcomeOf(job: Job): unknown {
    const progress = this.#progress(job);
    const { payload } = progress.outcome as Frame;
    progress.outcome = undefined;
    return this.#values.decode(payload);
  }

  recall(count: number, done: (taken: number) => void): void {
    const { inFlight } = this.#owner;
    const numbers = Int32Array.from(
      { length: count },
      (_, back) => this.#progress(inFlight.at(inFlight.length - 1 - back)).number,
    );
    const cancel = detached(() =>
      after(MAX_SILENCE_MS, () => afterTurn(() => this.#recall?.done === done && this.kill()), {
        keepsAlive: false,
      }),
    );
    this.#recall = { done, cancel };
    this.#request(Type.RECALL, 0, new Uint8Array(numbers.buffer));
  }

  requestStop(job: Job): void {
    this.#request(Type.STOP, this.#progress(job).number);
  }

  end(): void {
    this.#request(Type.EXIT, 0);
    this.#exit.begin((timeoutMs) => {
      if (this.#exit.isNeeded && this.#child.isRunning)
        this.#owner.report(
          new Error(
            `A process was killed, since it took over ${timeoutMs} ms to exit. Some of its output may be lost`,
          ),
        );
      this.kill();
    });
  }

  kill(): void {
    this.#child.kill();
  }

  #progress({ slot }: Job): Progress {
    return this.#slots[slot] as Progress;
  }

  #progressFor({ number }: Frame): Progress {
    return this.#slots[this.#slotOf[number & (WINDOW - 1)] as number] as Progress;
  }

  readonly #writeJobs = (chunk: Uint8Array): unknown => this.#child.write(Fd.JOBS, chunk);

  #request(type: number, number: number, payload?: Uint8Array): void {
    this.#requests.add(type, number, 0, [], payload);
    this.#requests.flush((chunk) => this.#child.write(Fd.REQUESTS, chunk));
  }

  readonly #onFrame = (frame: Frame): void => {
    const { type } = frame;
    if (type === Type.RECALLED) {
      const recall = this.#recall;
      this.#recall = undefined;
      recall?.cancel();
      recall?.done(frame.word);
    } else if (type === Type.OVER_LIMIT) {
      [this.#heldBytes = 0, this.#overCeilingBytes = 0] = frame.reals;
    } else if (type === Type.PEAK) {
      const progress = this.#progressFor(frame);
      if (progress.number === frame.number) progress.peakBytes = frame.reals[0] as number;
    } else if (type === Type.CLAIMED) {
      this.#progressFor(frame).stage = Stage.CLAIMED;
    } else if (type === Type.FULL) {
      this.#owner.replace();
    } else if (type === Type.OUTPUT_STALLED) {
      this.#exit.require();
    } else if (type === Type.DYING) {
      this.#error ??= { cause: decodeThrow(this.#values.decode(frame.payload) as EncodedThrow) };
    } else {
      const progress = this.#progressFor(frame);
      if (type === Type.MESSAGE) {
        progress.messages ??= [];
        progress.messages.push(frame);
        return;
      }
      if (frame.reals.length > 0) {
        progress.startedAtMs = frame.reals[0] as number;
        this.#clockOffsetMs = Math.min(this.#clockOffsetMs, nowMs() - progress.startedAtMs);
      }
      const isDone = type === Type.RETURNED || type === Type.THREW;
      progress.stage = isDone ? Stage.DONE : Stage.STARTED;
      progress.timedFromMs = type === Type.TIMED ? nowMs() : Infinity;
      if (isDone) progress.outcome = frame;
    }
  };

  #onClose(code: number | null, signal: string | null): void {
    const ending = signal === null ? `it exited with code ${code}` : `it was ended by ${signal}`;
    this.#recall?.cancel();
    this.#exit.close();
    this.#owner.exited({
      why: this.#error === undefined ? ending : messageOf(this.#error.cause),
      options: this.#error,
      heldBytes: this.#heldBytes,
      peakBytes: this.#slots.find(({ stage }) => stage === Stage.STARTED)?.peakBytes ?? 0,
      ...(this.#overCeilingBytes > 0 && ceilingDeath(this.#overCeilingBytes, this.#maxResidentBytes)),
    });
  }
}
