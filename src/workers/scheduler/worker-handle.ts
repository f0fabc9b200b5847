import { WorkerCrashedError } from "../../internal/errors.ts";
import { List } from "../../internal/list.ts";
import { decodeThrow, type EncodedThrow } from "../../internal/serialize/error-codec.ts";
import { Kind, SLOTS } from "../job-kind.ts";
import { closeOrder, killAfterGrace } from "./deadlines.ts";
import { Lane } from "./in-flight-runs.ts";
import { Loads } from "./loaded-tasks.ts";
import { type Death, type Link, type LinkOwner, Stage, type Transport } from "./pool-endpoint.ts";
import { OMITTED, type Run, type RunHolder } from "./run.ts";
import { Watchdog } from "./watchdog.ts";
import { blame } from "./worker-death.ts";

/** How much may be cloned ahead for a busy member. Larger inputs wait for an idle one. */
const MAX_PARCEL_BYTES = 1024 * 1024;

/** How a pool's members behave. */
export interface MemberSettings {
  readonly transport: Transport;
  readonly graceMs: number;
  readonly recycleAfter: number;
  readonly onError: (error: Error) => void;
}

/** What a member tells its pool. */
export interface MemberOwner {
  /** It may have finished or given up runs. */
  changed(): void;
  /** A run that has not started is back, to go to the front of the queue. Called newest first. */
  requeue(run: Run): void;
  /** Rejects the queued runs that `isMeant` picks. */
  rejectQueued(error: unknown, isMeant: (run: Run) => boolean): void;
  /** It is gone. `startFailure` is set if it died before it did anything. */
  exited(member: Member, startFailure: Error | undefined): void;
}

/** One thread or process as its pool sees it: its life, and the fate of the runs that it is dealt. */
export class Member implements RunHolder, LinkOwner {
  readonly lane: Lane = new Lane();
  readonly link: Link;
  readonly loads: Loads;
  /** A `retired` member was ended while idle; a `killed` one, to stop a task. */
  phase: "serving" | "retired" | "killed" = "serving";
  /** Tasks that it has finished. */
  completed = 0;
  /** Orders that it has been dealt, recalled ones included. */
  dealt = 0;
  readonly #owner: MemberOwner;
  readonly #settings: MemberSettings;
  readonly #watchdog: Watchdog;
  /** Runs that are meant for this member alone, until its lane is empty. */
  readonly #own = new List<Run>();
  /** Aborted runs that have been neither taken back nor signalled yet. */
  readonly #doomed: Run[] = [];
  #tasksLeft: number;
  #isRecalling = false;
  /** A run has been told to stop. Nothing may wait behind it, since it may be killed. */
  #isStopping = false;
  #hasAnswered = false;
  #isHeld: boolean | undefined;

  constructor(owner: MemberOwner, settings: MemberSettings) {
    this.#owner = owner;
    this.#settings = settings;
    this.#tasksLeft = settings.recycleAfter;
    this.loads = new Loads(owner);
    this.link = settings.transport.connect(this);
    this.#watchdog = new Watchdog(this.lane, this.link);
  }

  /** Whether it will take more tasks, now or later. */
  get isAlive(): boolean {
    return this.phase === "serving" && this.#tasksLeft > 0;
  }

  /** Whether it can be dealt a run from the queue. One that is loading takes only one. */
  get isOpen(): boolean {
    const { lane } = this;
    if (!this.isAlive || this.#isStopping || this.#isRecalling || this.#own.length > 0) return false;
    return lane.length < SLOTS - 1 && (lane.awaited === 0 || lane.first?.kind === Kind.TASK);
  }

  /** Whether somebody waits for it. */
  get isBusy(): boolean {
    return this.lane.awaited + this.#own.length > 0 || this.#isRecalling || this.#isStopping;
  }

  /** Whether it has finished all that it was dealt, collected or not. */
  get isIdle(): boolean {
    const { lane } = this;
    return lane.length === 0 || this.link.stageOf(lane.at(lane.length - 1)) === Stage.DONE;
  }

  /** Whether it is loading a task for a run that has since gone elsewhere. */
  get isLoadingInVain(): boolean {
    const sponsor = this.lane.first?.sponsor;
    return sponsor !== undefined && (sponsor.isSettled || (sponsor.member ?? this) !== this);
  }

  /** How many of its runs wait behind other work; -1 if it could start one more. */
  get backlog(): number {
    const { awaited } = this.lane;
    if (this.isLoadingInVain) return awaited;
    return awaited === 0 && !this.isOpen ? 0 : awaited - 1;
  }

  /**
   * Takes a run, with a load ahead of it if its task is new here. `false` means that it must wait for
   * an emptier lane. The other side may not notice until `wake`.
   *
   * @throws When the input cannot cross.
   */
  deal(run: Run): boolean {
    const { lane, loads } = this;
    const isFirst = lane.length === 0;
    // What is transferred cannot be sent again, so it must never wait behind anything.
    const isMoved = run.settings.transfer !== undefined;
    if (isMoved && !isFirst) return false;
    loads.mayHaveOpened ||= run.task.opens;
    if (run.kind === Kind.TASK && !loads.has(run.task)) {
      this.#send(loads.aheadOf(run), Infinity);
      if (isMoved) return false;
    }
    if (!this.#send(run, isFirst ? Infinity : MAX_PARCEL_BYTES - lane.parcelBytes)) return false;
    if (run.kind === Kind.TASK) this.#tasksLeft--;
    if (run.settings.timeoutMs !== Infinity) this.#watchdog.watch(run.settings.timeoutMs);
    return true;
  }

  /** Accepts a run that no other member may have. */
  adopt(run: Run): void {
    run.home = this;
    this.#own.push(run);
  }

  /** Deals itself the next such run, if its turn has come. */
  dealOwn(): void {
    while (this.#own.length > 0 && this.lane.length === 0 && !this.#isRecalling) {
      const run = this.#own.shift() as Run;
      try {
        if (!this.isAlive || !this.deal(run)) run.resolve(OMITTED);
      } catch (error) {
        run.reject(error);
      }
    }
  }

  /** Gets it going if it has work, and has it keep the program alive exactly while that is waited for. */
  wake(maySpin: boolean, isQueueWaiting: boolean): void {
    const { length } = this.lane;
    if (length > 0) this.link.flush(maySpin);
    const isHeld = this.isBusy || (isQueueWaiting && length > 0) || this.phase !== "serving";
    if (isHeld !== this.#isHeld) this.link.hold(isHeld);
    this.#isHeld = isHeld;
  }

  /** Settles the runs that have finished, and returns how many. */
  collect(): number {
    const { lane, link } = this;
    let count = 0;
    for (; lane.length > 0 && link.stageOf(lane.first as Run) === Stage.DONE; count++) {
      const run = lane.shift();
      if (run.kind === Kind.TASK) this.completed++;
      try {
        if (link.hasThrown(run)) run.reject(decodeThrow(link.outcomeOf(run) as EncodedThrow));
        else run.resolve(link.outcomeOf(run));
      } catch (error) {
        run.reject(error);
      }
    }
    this.#hasAnswered ||= count > 0;
    if (lane.length === 0) this.#isStopping = false;
    return count;
  }

  /** Returns unstarted runs to the pool, newest first, until `keep` are left. */
  recall(keep: number, then?: () => void): void {
    if (this.#isRecalling || this.lane.length <= keep) return;
    this.#isRecalling = true;
    let isLate = false;
    this.link.recall(this.lane.length - keep, (taken) => {
      for (let left = taken; left > 0; left--) this.#giveBack(this.lane.pop());
      this.#isRecalling = false;
      then?.();
      this.#stopDoomed();
      if (isLate) this.changed();
    });
    isLate = true;
  }

  abort(run: Run, reason: unknown): void {
    if (run.stop !== undefined) return;
    run.stop = { reason };
    if (run.member === undefined) {
      this.#own.remove(run);
      run.reject(reason);
    } else if (this.link.stageOf(run) !== Stage.DONE) {
      this.#doomed.push(run);
      this.#stopDoomed();
    }
    this.changed();
  }

  /** Ends a member that nobody waits for, once it has closed what it opened. */
  retire(): void {
    this.phase = "retired";
    if (this.loads.mayHaveOpened) this.#send(closeOrder(this.link, this.#report), Infinity);
    else this.link.kill();
    this.changed();
  }

  /** Ends it in order to stop what it is doing. */
  kill(): void {
    if (this.phase === "serving") this.phase = "killed";
    this.link.kill();
    this.changed();
  }

  changed(): void {
    this.#owner.changed();
  }

  exited(death: Death): void {
    const { lane } = this;
    const { noun } = this.#settings.transport;
    const wasEnded = this.phase !== "serving";
    this.#watchdog.close();
    this.collect();
    const { first } = lane;
    const stage = first === undefined ? Stage.WAITING : this.link.stageOf(first);
    const history = { isUsed: this.completed > 0, hasAnswered: this.#hasAnswered };
    const blamed = first && blame({ noun, death, first, stage, ...history });
    const crash = (when: string): Error =>
      new WorkerCrashedError(`A ${noun} died ${when}: ${death.why}`, death.options);
    while (lane.length > 0) {
      const run = lane.pop();
      if (run.kind === Kind.CLOSE) run.reject(crash("meanwhile"));
      else if (run === blamed?.run) run.reject(blamed.error);
      else this.#giveBack(run);
    }
    if (blamed !== undefined) {
      const { run, error, isModuleFatal } = blamed;
      this.#owner.rejectQueued(error, (other) =>
        isModuleFatal ? other.task.module === run.task.module : other === run,
      );
      if (run.kind === Kind.TASK) this.completed++;
    }
    const isUnexplained = blamed === undefined && !wasEnded;
    // Replacing one that dies before it has done anything could go on for ever.
    const startFailure =
      isUnexplained && !this.#hasAnswered && stage === Stage.WAITING ? crash("as it started") : undefined;
    for (let run = this.#own.shift(); run !== undefined; run = this.#own.shift()) {
      if (startFailure === undefined) run.resolve(OMITTED);
      else run.reject(startFailure);
    }
    if (isUnexplained && (startFailure === undefined || first === undefined))
      this.#report(startFailure ?? crash("with no task running"));
    this.#owner.exited(this, startFailure);
  }

  #send(run: Run, roomBytes: number): boolean {
    run.slot = this.lane.nextSlot;
    if (!this.link.send(run, roomBytes)) return false;
    this.lane.push(run);
    run.member = this;
    this.dealt++;
    return true;
  }

  #giveBack(run: Run): void {
    if (run.kind === Kind.TASK) this.#tasksLeft++;
    if (run.sponsor !== undefined) this.loads.drop(run);
    else if (run.stop !== undefined) run.reject(undefined);
    else if (run.home !== undefined) this.#own.insertBefore(run, this.#own.first);
    else this.#owner.requeue(run);
  }

  /** Takes back the aborted runs and all behind them. One that was claimed first is then the last. */
  #stopDoomed(): void {
    if (this.#isRecalling || this.#doomed.length === 0) return;
    const { lane } = this;
    const doomed = this.#doomed.splice(0).filter(({ member }) => member === this);
    this.recall(Math.min(...doomed.map((run) => lane.indexOf(run))), () => {
      const last = lane.at(lane.length - 1);
      if (doomed.includes(last)) this.#signal(last);
    });
  }

  #signal(run: Run): void {
    this.#isStopping = true;
    this.link.signal(run);
    killAfterGrace(this, run, this.#settings.graceMs);
  }

  /** In a tick of its own, so that a handler which throws or calls the pool finds it in order. */
  readonly #report = (error: Error): void => queueMicrotask(() => this.#settings.onError(error));
}
