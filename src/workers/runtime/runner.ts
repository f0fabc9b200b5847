import { ignore, isThenable } from "../../internal/calls/calls.ts";
import { after, nextTurn, nowMs } from "../../platform/clock.ts";
import { Execution } from "../../pool/execution.ts";
import { isGenerator, runGenerator, type ValueSink } from "../../pool/generator.ts";
import { PerThreadValues } from "../../pool/per-thread.ts";
import type { Transferable } from "../../pool/pool.ts";
import { ScratchArena } from "../../pool/scratch-arena.ts";
import { callTask, type Task, type TaskAddress } from "../../pool/task.ts";
import { sendResult } from "../../pool/transferring.ts";
import { type JobHeader, Kind } from "../job-header.ts";
import { MemoryLimiter } from "../memory-limit/limiter.ts";
import { Message, type UsageMessage } from "../messages.ts";
import { type Host, installHost } from "./host.ts";
import { type Modules, TaskLoader } from "./load.ts";
import type { RunnerData, WorkerEndpoint } from "./worker-endpoint.ts";

/** After this many tasks the event loop gets a turn, for timers and I/O that tasks have left. */
const TASKS_PER_TURN = 256;

/** The pages of scratch memory go back to the system once no task has asked for any for this long. */
const UNUSED_PAGES_MS = 750;

/** A task that is ready to run. */
interface Loaded {
  readonly task: Task<unknown, unknown>;
  readonly used: object;
}

/** Serves a pool from a thread or process: claims its jobs and carries them out one at a time. */
export class Runner {
  readonly #endpoint: WorkerEndpoint;
  readonly #host: Host;
  readonly #loader: TaskLoader;
  readonly #perThread: PerThreadValues;
  readonly #limiter: MemoryLimiter;
  readonly #arena = new ScratchArena();
  readonly #addresses = new Map<number, TaskAddress>();
  readonly #tasks: (Loaded | undefined)[] = [];
  /** For each task: `true` if it has returned only plain values, `false` once it has returned a promise. */
  readonly #isSync: (boolean | undefined)[] = [];
  /** A load that has just failed. The run that was waiting behind it fails too, and the next tries again. */
  #failure: { readonly taskId: number; readonly error: unknown } | undefined;
  #execution: Execution | undefined;
  /** When the task started, if its run has an observer. */
  #startedAtMs: number | undefined;
  /** Lets a generator go on that waits for its channel. */
  #resume: () => void = ignore;
  #isWorking = false;
  #isTrimDue = false;

  constructor(
    endpoint: WorkerEndpoint,
    { depth, libraryFile }: RunnerData,
    data: unknown,
    importModule: Modules["importModule"],
  ) {
    this.#endpoint = endpoint;
    this.#loader = new TaskLoader({ importModule, libraryFile });
    this.#perThread = new PerThreadValues(data);
    this.#limiter = new MemoryLimiter(endpoint.watchState, () => endpoint.halt());
    this.#host = { depth, isImporting: false, probe: () => this.#limiter.probe() };
  }

  /** Works from now on. */
  start(): void {
    installHost(this.#host);
    this.#endpoint.listen(() => {
      this.#execution?.poll();
      this.#resume();
      if (!this.#isWorking) void this.#work();
    });
    void this.#work();
  }

  async #work(): Promise<void> {
    const endpoint = this.#endpoint;
    // Tasks that have run since the event loop last had a turn. What they left behind, such as an
    // unhandled rejection, strikes at the next turn, which must not fall within another task.
    let sinceTurn = 0;
    this.#isWorking = true;
    for (let job = endpoint.claim(); job !== undefined; job = endpoint.claim()) {
      const { taskId } = job;
      let hasThrown = false;
      if (sinceTurn >= TASKS_PER_TURN || (sinceTurn > 0 && this.#isSync[taskId] !== true)) {
        endpoint.flush();
        await nextTurn();
        sinceTurn = 0;
      }
      try {
        if (job.kind === Kind.RUN) {
          if (this.#tasks[taskId] === undefined) await this.#loadAgain(taskId);
          const pending = this.#execute(job);
          if (pending !== undefined) await pending;
        } else {
          endpoint.putOutcome(await this.#loadOrClose(job));
        }
      } catch (error) {
        hasThrown = true;
        this.#endMeasuring();
        endpoint.putThrow((this.#execution?.poll() ?? { reason: error }).reason);
      }
      this.#execution?.end();
      this.#execution = undefined;
      sinceTurn++;
      if (this.#isSync[taskId] === false || endpoint.output.isBehind()) {
        endpoint.stopClock(job);
        await (endpoint.output.isBehind() ? endpoint.output.flush() : nextTurn());
        sinceTurn = 0;
      }
      endpoint.publish(hasThrown);
    }
    this.#failure = undefined;
    this.#isWorking = false;
    this.#trimLater();
  }

  #trimLater(): void {
    const { store } = this.#arena;
    if (this.#isTrimDue || store.wastedBytes === 0) return;
    const { requests } = store;
    const trim = (): void => {
      this.#isTrimDue = false;
      if (this.#isWorking) return;
      if (store.requests === requests) this.#arena.trim();
      else this.#trimLater();
    };
    this.#isTrimDue = true;
    after(UNUSED_PAGES_MS, trim, { keepsAlive: false });
  }

  /** Not part of `#work`, whose frame would keep one task's input and result alive into the next. */
  #execute(job: JobHeader): Promise<void> | undefined {
    const { taskId, limits } = job;
    const endpoint = this.#endpoint;
    const { task, used } = this.#tasks[taskId] as Loaded;
    const { maxMemoryBytes } = limits;
    const input =
      maxMemoryBytes === Infinity
        ? endpoint.readInput()
        : this.#limiter.prepare(maxMemoryBytes, endpoint, job.isReported);
    const execution = new Execution(this.#arena, task.name, limits, this.#isStopRequested);
    this.#execution = execution;
    this.#failure = undefined;
    if (endpoint.isStopRequested()) execution.throwIfAborted();
    if (job.isReported || job.isStreamed) this.#startedAtMs = nowMs();
    endpoint.start(job, this.#startedAtMs ?? execution.startedAtMs);
    if (maxMemoryBytes !== Infinity) this.#limiter.begin();
    const returned = callTask(task, input, execution, used);
    const isAsync = isThenable(returned) || isGenerator(returned);
    this.#isSync[taskId] = !isAsync && this.#isSync[taskId] !== false;
    if (isAsync) return this.#finishLater(job, task.name, execution, returned);
    this.#finish(returned);
    return undefined;
  }

  async #finishLater(
    job: JobHeader,
    taskName: string,
    execution: Execution,
    returned: unknown,
  ): Promise<void> {
    const result = await returned;
    const sink = job.isStreamed ? this.#sink : undefined;
    this.#finish(isGenerator(result) ? await runGenerator(result, taskName, execution, sink) : result);
  }

  #finish(result: unknown): void {
    // A task that overran fails even if the pool was too busy to notice.
    const stop = this.#execution?.poll();
    this.#endMeasuring();
    if (stop !== undefined) throw stop.reason;
    sendResult(result, this.#putOutcome);
  }

  readonly #putOutcome = (value: unknown, transfer?: readonly Transferable[]): void =>
    this.#endpoint.putOutcome(value, transfer);

  /** Calling it again is harmless. */
  #endMeasuring(): void {
    const startedAtMs = this.#startedAtMs;
    const endedAtMs = startedAtMs === undefined ? 0 : nowMs();
    const peakMemoryBytes = this.#limiter.end();
    if (startedAtMs === undefined) return;
    const { peakBytes, totalBytes, allocations } = (this.#execution as Execution).scratchUsage();
    const usage: UsageMessage = [
      endedAtMs - startedAtMs,
      peakBytes,
      totalBytes,
      allocations,
      peakMemoryBytes ?? Number.NaN,
    ];
    this.#startedAtMs = undefined;
    this.#endpoint.postNumbers(Message.USAGE, usage);
  }

  readonly #sink: ValueSink = {
    send: (value, transfer) => {
      // The copy is no more the task's than that of its result is.
      this.#limiter.pause();
      try {
        const bytes = this.#endpoint.post(Message.VALUE, value, transfer);
        this.#endpoint.flushSoon();
        return bytes;
      } finally {
        this.#limiter.resume();
      }
    },
    delivered: (known) => {
      const count = this.#endpoint.delivered(known);
      if (count !== known) return count;
      this.#endpoint.flush();
      return new Promise((resolve) => {
        this.#resume = () => resolve(known);
      });
    },
  };

  readonly #isStopRequested = (): boolean => this.#endpoint.isStopRequested();

  /** Does a job that is not a run. For a load it returns whether the task opened anything. */
  async #loadOrClose({ kind, taskId }: JobHeader): Promise<boolean> {
    const address = this.#endpoint.readInput() as TaskAddress | undefined;
    this.#failure = undefined;
    if (kind === Kind.CLOSE) await this.#perThread.close();
    if (address === undefined) return false;
    this.#addresses.set(taskId, address);
    try {
      return (await this.#load(taskId)).task.uses !== undefined;
    } catch (error) {
      this.#failure = { taskId, error };
      throw error;
    }
  }

  async #loadAgain(taskId: number): Promise<void> {
    const failure = this.#failure;
    this.#failure = undefined;
    this.#endpoint.flush();
    try {
      if (failure?.taskId === taskId) throw failure.error;
      await this.#load(taskId);
    } catch (error) {
      // Otherwise the input would stay in the transport until the next run.
      this.#endpoint.readInput();
      throw error;
    }
  }

  async #load(taskId: number): Promise<Loaded> {
    this.#host.isImporting = true;
    const task = await this.#loader.load(this.#addresses.get(taskId) as TaskAddress).finally(() => {
      this.#host.isImporting = false;
    });
    this.#tasks[taskId] = { task, used: await this.#perThread.open(task) };
    return this.#tasks[taskId];
  }
}
