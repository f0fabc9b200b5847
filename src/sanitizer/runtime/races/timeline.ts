// Who is at work on this thread, and whose work could overlap on real threads. Time is a count of events: a run is
// submitted, yields or settles.
import { show } from "../../../common/text.ts";
import { optionalLocalStorage } from "../../../platform/node.ts";
import type { RunWatch } from "../../../platform/sanitizer.ts";
import { type CallSite, captureCallSite } from "../../../platform/stack/capture.ts";

/** One run, or the caller, which is all code outside runs. */
class Party {
  readonly id: number;
  readonly name: string;
  /** Whatever ended before this time is ordered before its work. The caller moves its own on. */
  since: number;
  span: Span;
  hasSettled = false;
  isGenerator = false;
  usedAtomics = false;

  constructor(name: string, since: number, until: number) {
    this.id = since;
    this.name = name;
    this.since = since;
    this.span = { party: this, until, accesses: new Map() };
  }

  nextSpan(until: number): void {
    this.span.accesses.clear();
    this.span = { party: this, until, accesses: new Map() };
  }
}

/** A party's work up to one event. */
export interface Span {
  readonly party: Party;
  /** The time from which others can know that it is over. */
  until: number;
  readonly accesses: Map<number, Access>;
}

/** All reads, or all writes, by one place in the code during one span. */
export interface Access {
  readonly id: number;
  readonly span: Span;
  readonly isWrite: boolean;
  readonly site: CallSite;
}

/** The runs of one thread's testing pools. */
export class Timeline {
  /** How many runs have not settled. While there is none, no access can race. */
  pending = 0;
  /** Counts the times that there was none. No access races with one of an earlier period. */
  period = 0;
  readonly #caller = new Party("the caller", 0, 0);
  readonly #context = optionalLocalStorage<Party>();
  /** The run whose step is on the stack. It spares most accesses a look at the context. */
  #entered: Party | undefined = undefined;
  #started = 0;
  #time = 0;
  #accesses = 0;

  /** The span of whoever is at work. */
  get current(): Span {
    const run = this.#entered ?? (this.#started > 0 ? this.#context?.getStore() : undefined);
    return (run === undefined || run.hasSettled ? this.#caller : run).span;
  }

  /** Whether `span` is the current one. */
  isCurrent(span: Span): boolean {
    return span === this.#entered?.span || span === this.current;
  }

  /** The access by `place` in the current span. Its stack is captured once. */
  access(place: number, isWrite: boolean): Access {
    const span = this.current;
    const key = isWrite ? ~place : place;
    const access = span.accesses.get(key) ?? {
      id: this.#accesses++,
      span,
      isWrite,
      site: captureCallSite(),
    };
    span.accesses.set(key, access);
    return access;
  }

  /** Whether `later`, which happens now, races with `earlier` on a byte that both touch. */
  races(earlier: Access, later: Access): boolean {
    const [a, b] = [earlier.span.party, later.span.party];
    if (a === b || !(earlier.isWrite || later.isWrite) || earlier.span.until <= b.since) return false;
    // Either may be ordered by what this does not follow: a lock, or the delivery of a value.
    const hasGenerator = (a.isGenerator && b === this.#caller) || (b.isGenerator && a === this.#caller);
    return !hasGenerator && !(a.usedAtomics && b.usedAtomics);
  }

  /** Begins a test. What an earlier one did with `Atomics` must not excuse it. */
  forgetAtomics(): void {
    if (this.pending === 0) this.#caller.usedAtomics = false;
  }

  /** Adds a run, unless a run has submitted it. `onIdle` is called if it is the last to settle. */
  submit(taskName: string, number: number, onIdle: () => void): RunWatch | undefined {
    if (this.current.party !== this.#caller) return undefined;
    const run = new Party(`run ${number} of ${show(taskName)}`, this.#tick(), Infinity);
    let hasStarted = false;
    const endSpan = (): void => {
      run.span.until = this.#tick();
      run.nextSpan(Infinity);
    };
    this.pending++;
    return {
      enter: (step) => {
        if (run.hasSettled) return step();
        if (!hasStarted) this.#started++;
        hasStarted = true;
        return this.#enter(run, step);
      },
      markGenerator() {
        run.isGenerator = true;
      },
      yielded: endSpan,
      settled: () => {
        if (run.hasSettled) return;
        endSpan();
        run.hasSettled = true;
        if (hasStarted) this.#started--;
        if (--this.pending > 0) return;
        this.period++;
        onIdle();
      },
    };
  }

  #enter<T>(run: Party, step: () => T): T {
    const outer = this.#entered;
    this.#entered = run;
    try {
      return this.#context === undefined ? step() : this.#context.run(run, step);
    } finally {
      this.#entered = outer;
    }
  }

  /** The time of a new event. What the caller does next lies between it and the one after. */
  #tick(): number {
    this.#time += 2;
    this.#caller.since = this.#time + 1;
    this.#caller.nextSpan(this.#time + 1);
    return this.#time;
  }
}
