// Lets one run or send go on at a time, whenever the code under test has done all that it can.
import { firstLines, show } from "../../common/text.ts";
import { afterTurn } from "../../platform/clock.ts";
import type { CallSite } from "../../platform/stack/capture.ts";
import { userPlace } from "../../platform/stack/user-frames.ts";

/** A run or a send. Each kind is numbered from 1, in the order of the calls. */
export interface Call {
  readonly kind: "run" | "send";
  readonly number: number;
  readonly task?: string;
  readonly signal?: AbortSignal | undefined;
  readonly site: CallSite;
}

/** A call that was picked ahead of the oldest one. */
interface Overtaking {
  readonly call: Call;
  readonly oldest: Call;
  verb: string;
}

interface Ready {
  readonly call: Call;
  readonly sinceStep: number;
  readonly go: () => void;
}

/** After this many picks of others, the oldest goes on. Real threads are fair, and a loop may be waiting for it. */
const MAX_PASSED_OVER = 1000;

function describeOvertaking({ call, oldest, verb }: Overtaking): string {
  const place = userPlace(call.site);
  const task = call.task === undefined ? "" : ` of ${show(call.task)}`;
  return `${call.kind} ${call.number}${task}${place ? ` (${place})` : ""} ${verb} before ${oldest.kind} ${oldest.number}`;
}

/** The runs and sends of one call of the function. */
export class Schedule {
  /** The picks so far. */
  readonly picks: number[] = [];
  /** Counts what shows that the function is not stuck. */
  progress = 0;
  /** Whether each pick could have been any call that was ready, and had its effect before the next. */
  isFree = true;
  readonly #pick: (step: number, choices: number) => number;
  /** Oldest first. */
  readonly #ready: Ready[] = [];
  readonly #overtakings: Overtaking[] = [];
  /** The call that was picked, until it has finished or yielded. */
  #atWork: Call | undefined;
  readonly #passedOver = new Set<Call>();
  #isPickDue = false;
  #hasEnded = false;

  constructor(pick: (step: number, choices: number) => number) {
    this.#pick = pick;
  }

  /** Resolves when `call` is picked. No other is picked until it has called `leave`. */
  turn(call: Call): Promise<void> {
    return new Promise((go) => {
      this.#ready.push({ call, sinceStep: this.picks.length, go });
      this.#pickSoon();
    });
  }

  /** Ends the turn of `call`, or its wait for one. `verb` says what it did. */
  leave(call: Call, verb: string): void {
    if (this.#atWork !== call) {
      if (this.#passedOver.delete(call) && verb !== "failed") this.isFree = false;
      const index = this.#ready.findIndex((ready) => ready.call === call);
      if (index >= 0) this.#ready.splice(index, 1);
      return;
    }
    const last = this.#overtakings.at(-1);
    if (last?.call === call && last.verb === "") last.verb = verb;
    this.#atWork = undefined;
    this.#pickSoon();
  }

  /**
   * Goes on without a task that does nothing, since it may wait for what another call leads to. That is most likely an
   * abort, so one with a signal is not given all of `stallMs`. It returns whether anything will happen.
   */
  passOverIdleTask(isStall: boolean): boolean {
    const call = this.#atWork;
    if (call !== undefined && this.#ready.length > 0 && (isStall || call.signal !== undefined)) {
      this.leave(call, "");
      this.#passedOver.add(call);
    }
    return this.#ready.length > 0;
  }

  /** Picks nothing more. What still waits is a leak. */
  end(): void {
    this.#hasEnded = true;
  }

  /** How the picks differed from oldest first, as lines of a report. */
  describe(): string[] {
    const shown = (overtaking: Overtaking): string =>
      describeOvertaking({ ...overtaking, verb: overtaking.verb || "started" });
    if (this.#overtakings.length > 0) return firstLines(this.#overtakings, shown);
    return this.picks.length > 1 ? ["each run and send went on in its turn, oldest first"] : [];
  }

  /** A turn of the event loop comes once no promise is left to act on. */
  #pickSoon(): void {
    if (this.#isPickDue) return;
    this.#isPickDue = true;
    afterTurn(() => {
      this.#isPickDue = false;
      if (!this.#hasEnded && this.#atWork === undefined && this.#ready.length > 0) this.#pickNow();
    });
  }

  #pickNow(): void {
    const step = this.picks.length;
    const oldest = this.#ready[0] as Ready;
    const isForced = step - oldest.sinceStep >= MAX_PASSED_OVER;
    const pick = this.#pick(step, isForced ? 1 : this.#ready.length);
    this.isFree &&= !isForced;
    this.picks.push(pick);
    this.progress++;
    const [{ call, go }] = this.#ready.splice(pick, 1) as [Ready];
    if (pick > 0) this.#overtakings.push({ call, oldest: oldest.call, verb: "" });
    this.#atWork = call;
    go();
  }
}
