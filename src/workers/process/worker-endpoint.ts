import { nowMs } from "../../platform/clock.ts";
import { threads } from "../../platform/node.ts";
import { wrapExitAndKill } from "../../platform/node-private.ts";
import type { Transferable } from "../../pool/pool.ts";
import { decodeHeader, type JobHeader, Kind } from "../job-header.ts";
import { Ceiling } from "../memory-limit/ceiling.ts";
import { WatchState } from "../memory-limit/watch-state.ts";
import type { Modules } from "../runtime/load.ts";
import { Output } from "../runtime/output.ts";
import { Runner } from "../runtime/runner.ts";
import { resemblePlainChild } from "../runtime/surroundings.ts";
import type { WorkerEndpoint } from "../runtime/worker-endpoint.ts";
import { blockingWriter, type Frame, FrameWriter } from "./frames.ts";
import { Inbox } from "./inbox.ts";
import { Claims, Fd, type ProcessData, Type } from "./protocol.ts";
import { ignoreStopSignals } from "./signals.ts";
import type { SupervisorData } from "./supervisor.ts";
import { ValueCodec } from "./values.ts";
import { WriteBuffer } from "./write-buffer.ts";

const SUPERVISOR = `const { workerData } = require("worker_threads");
require("vm").runInThisContext(workerData.runtime, { filename: "allokit:runtime" }).runSupervisor(workerData);`;

/** Messages that come this soon after each other are gathered. */
const BURST_GAP_MS = 0.02;
/** Half of what a generator may run ahead, so that the pool delivers one half while the task makes the other. */
const MAX_GATHERED = 31;

/** The main thread's side of the protocol. */
class ProcessWorkerEndpoint implements WorkerEndpoint {
  readonly watchState = new WatchState();
  readonly claims = new Claims();
  readonly writeBuffer = new WriteBuffer(Fd.REPORTS);
  readonly values = new ValueCodec();
  readonly output = new Output(() => this.report(Type.OUTPUT_STALLED));
  readonly inbox = new Inbox({
    onRead: () => this.onWakeUp(),
    onDelivered: ({ number, word }) => {
      if (number === this.#number) this.#delivered = word;
    },
    // The pool's `data` comes before the runner listens.
    wantsInput: (number, bytes) =>
      !this.#isListening ||
      (this.#isReceiving ? this.#keepReceiving(number) : this.#claimEarly(number, bytes)),
  });
  onWakeUp = (): void => {};
  readonly #reports = new FrameWriter();
  readonly #write = blockingWriter(Fd.REPORTS);
  readonly #ceiling: Ceiling | undefined;
  #isListening = false;
  #isFull = false;
  /** Whether the next job has been claimed already, and its input is still coming. */
  #isReceiving = false;
  #number = 0;
  /** Whether the pool wants to know when the claimed job starts. A load helps it to align the two clocks. */
  #sendsTime = false;
  #delivered = 0;
  /** How many messages have gone to the write buffer since the last `flush`, and when the last one was posted. */
  #gathered = 0;
  #postedAtMs = 0;
  #input: Uint8Array | undefined;
  #outcome: Uint8Array | undefined;

  constructor({ maxResidentBytes }: ProcessData) {
    this.#ceiling = maxResidentBytes === null ? undefined : new Ceiling(this.watchState, maxResidentBytes);
  }

  listen(onWakeUp: () => void): void {
    this.onWakeUp = onWakeUp;
    this.#isListening = true;
    if (this.#ceiling?.endJob() === false) this.halt();
  }

  claim(): JobHeader | undefined {
    if (!this.#isReceiving) this.#checkRoom(0);
    let job = this.inbox.next();
    while (job !== undefined && !this.#isReceiving && !(this.#mayClaim(job) && this.claims.claim(job.number)))
      job = this.inbox.next();
    if (job === undefined) {
      this.flush();
      return undefined;
    }
    this.#isReceiving = false;
    this.#number = job.number;
    this.#input = job.payload;
    this.#delivered = 0;
    const header = decodeHeader(job.word, job.reals, 0);
    this.#sendsTime = header.isReported || header.isStreamed || header.kind !== Kind.RUN;
    if (header.isReported) this.claims.reported = job.number;
    this.#ceiling?.beginJob(header.kind);
    return header;
  }

  flush(): void {
    const hasGathered = this.#gathered > 0;
    this.#gathered = 0;
    this.#reports.flush(hasGathered ? this.writeBuffer.add : this.#write);
    if (hasGathered) this.writeBuffer.flush();
  }

  flushSoon(): void {
    if (nowMs() - this.#postedAtMs > BURST_GAP_MS || this.#gathered === MAX_GATHERED) this.flush();
    else {
      this.#gathered++;
      this.#reports.flush(this.writeBuffer.add);
    }
    this.#postedAtMs = nowMs();
  }

  readInput(): unknown {
    const input = this.#input as Uint8Array;
    this.#input = undefined;
    // Before decoding, which may be what kills the process.
    this.#reports.add(Type.STARTED, this.#number, 0, this.#sendsTime ? [nowMs()] : undefined);
    this.flush();
    return this.values.decode(input);
  }

  isStopRequested(): boolean {
    return this.claims.stopped === this.#number;
  }

  start({ limits }: JobHeader): void {
    if (limits.timeoutMs !== Infinity) this.report(Type.TIMED);
  }

  stopClock({ limits }: JobHeader): void {
    if (limits.timeoutMs !== Infinity) this.report(Type.STARTED);
  }

  post(type: number, value: unknown, transfer?: readonly Transferable[]): number {
    const payload = this.values.borrow(value, transfer);
    this.#reports.add(Type.MESSAGE, this.#number, type, undefined, payload);
    return payload.length;
  }

  postNumbers(type: number, numbers: readonly number[]): void {
    this.#reports.add(Type.MESSAGE, this.#number, type, numbers);
  }

  delivered(): number {
    return this.#delivered;
  }

  putOutcome(value: unknown, transfer?: readonly Transferable[]): void {
    this.#outcome = this.values.borrow(value, transfer);
  }

  putThrow(thrown: unknown): void {
    this.#outcome = this.values.borrowThrow(thrown);
  }

  /** The outcome is written together with the next frame, so that each task in a burst costs one write. */
  publish(hasThrown: boolean): void {
    if (this.#ceiling?.endJob() === false) this.halt();
    this.#reports.add(hasThrown ? Type.THREW : Type.RETURNED, this.#number, 0, undefined, this.#outcome);
    this.#outcome = this.#input = undefined;
  }

  /** The supervisor sees the watch state, reports it and kills the process. */
  halt(): void {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  }

  report(type: number, payload?: Uint8Array): void {
    this.#reports.add(type, this.#number, 0, undefined, payload);
    this.flush();
  }

  /** Asks to be replaced if half of the room is used, or would be with `inputBytes` more. */
  #checkRoom(inputBytes: number): void {
    if (this.#isFull || !this.#ceiling?.isHalfUsed(inputBytes, () => this.flush())) return;
    this.#isFull = true;
    this.report(Type.FULL);
  }

  /** Claims a job before its large input has come, so that the pool knows whose input has killed the child. */
  #claimEarly(number: number, inputBytes: number): boolean {
    if (!this.claims.isOpen(number)) return false;
    this.#checkRoom(inputBytes);
    if (this.#isFull || !this.claims.claim(number)) return false;
    this.#isReceiving = true;
    this.#reports.add(Type.CLAIMED, number);
    this.flush();
    return true;
  }

  /** Ends a job that is told to stop while its input comes. The rest could take longer than its grace. */
  #keepReceiving(number: number): boolean {
    if (this.claims.stopped !== number) return true;
    this.#isReceiving = false;
    this.#reports.add(Type.THREW, number, 0, undefined, this.values.borrowThrow(undefined));
    return false;
  }

  #mayClaim({ word, reals }: Frame): boolean {
    return !this.#isFull || decodeHeader(word, reals, 0).kind === Kind.CLOSE;
  }
}

/** Ignores the stop signals from outside, and makes `process.exit` and `process.kill` wait for a running interrupt. */
function guardExits(endpoint: ProcessWorkerEndpoint): void {
  const { claims } = endpoint;
  const stopIgnoring = ignoreStopSignals();
  wrapExitAndKill((proceed, [pid, signal]) => {
    // A task that signals its own process means to end it.
    if (pid === process.pid) stopIgnoring(signal);
    // A generator may have yielded values just before.
    endpoint.flush();
    while (!claims.tryFence());
    try {
      return proceed();
    } finally {
      claims.unfence();
    }
  });
}

/** Serves a pool from this process. `runtime` is the text of this code, for the supervisor. */
export function runProcess(data: ProcessData, runtime: string, importModule: Modules["importModule"]): void {
  const endpoint = new ProcessWorkerEndpoint(data);
  const die = (error: unknown): void => {
    try {
      endpoint.report(Type.DYING, endpoint.values.borrowThrow(error));
    } finally {
      process.exit(1);
    }
  };
  guardExits(endpoint);
  resemblePlainChild();
  process.on("uncaughtException", (error) => {
    if (process.listenerCount("uncaughtException") === 1) die(error);
  });

  // The runner listens in place of this.
  endpoint.onWakeUp = () => {
    const first = endpoint.inbox.next();
    if (first !== undefined)
      new Runner(endpoint, data, endpoint.values.decode(first.payload), importModule).start();
  };
  const workerData: SupervisorData = {
    runtime,
    claims: endpoint.claims.memory,
    watchState: endpoint.watchState.memory,
    writeBuffer: endpoint.writeBuffer.memory,
  };
  // With none of the user's flags, so that no preloaded module runs there.
  const supervisor = new threads.Worker(SUPERVISOR, { eval: true, workerData, execArgv: [], env: {} });
  supervisor.on("error", die).on("message", (message) => {
    if (message === Type.EXIT) void endpoint.output.exitWhenWritten();
    else endpoint.onWakeUp();
  });
  // Jobs are read only once the supervisor is ready, so that no task runs unwatched.
  supervisor.once("message", () => endpoint.inbox.open());
}
