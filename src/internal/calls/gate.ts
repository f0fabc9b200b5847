import { BudgetExceededError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { labelOf, plural } from "../../common/text.ts";
import { detached, saveContext } from "../../platform/context.ts";
import { attempt, follow, ignore } from "./calls.ts";
import type { RateWindow } from "./rate.ts";
import { capName } from "./wait-hook.ts";
import { type Waiter, WaitQueue } from "./wait-queue.ts";

/** What a gate enforces. A limit that is left out does not apply. */
export interface GateLimits {
  /** The cap's name, for its refusals. */
  readonly name?: string | undefined;
  /** Whether it is a user's cap, whose waiters a test lists. A pool lists its own runs. */
  readonly isCap?: boolean;
  /** What a refusal calls a call. */
  readonly noun: "task" | "message";
  readonly concurrency: number;
  readonly maxQueued?: number;
  /** Calls in the gate's whole life. */
  readonly maxCalls?: number;
  /** The sum of the calls' sizes in the gate's whole life. */
  readonly maxBytes?: number;
  readonly rate?: RateWindow | undefined;
}

interface WaitingCall extends Waiter<WaitingCall> {
  readonly start: () => void;
}

/** Starts calls by priority and then in order, within limits. Capped pools and capped channels are built on it. */
export class Gate {
  readonly #limits: GateLimits;
  readonly #waiters: WaitQueue<WaitingCall>;
  #active = 0;
  #calls = 0;
  #bytes = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(limits: GateLimits) {
    this.#limits = limits;
    this.#waiters = new WaitQueue(limits.isCap ? (at) => this.#describeWait(at) : undefined, () =>
      this.#syncTimer(),
    );
  }

  /** Whether no call is running or waiting. Only a gate that limits concurrency knows. */
  get isIdle(): boolean {
    return this.#active === 0 && this.#waiters.length === 0;
  }

  /** Calls `start` now or when its turn comes. A call that never starts uses up nothing. */
  admit<T>(
    signal: AbortSignal | undefined,
    bytes: number,
    start: () => Promise<T>,
    priority = 0,
  ): Promise<T> {
    if (signal?.aborted) return Promise.reject(signal.reason);
    // The rate's timer may be late, and the calls that it should have started must not count as waiting.
    if (this.#timer !== undefined) this.#advance();
    const mustWait = this.#waiters.length > 0 || !this.#isOpen();
    const refusal = this.#refusal(bytes, mustWait);
    if (refusal !== undefined) return Promise.reject(refusal);
    this.#calls++;
    this.#bytes += bytes;
    return mustWait ? follow(this.#wait(signal, bytes, start, priority), ignore) : this.#enter(start);
  }

  #isOpen(): boolean {
    const { concurrency, rate } = this.#limits;
    return this.#active < concurrency && (rate === undefined || rate.delayMs() === 0);
  }

  #refusal(bytes: number, mustWait: boolean): BudgetExceededError | undefined {
    const { noun, maxCalls = Infinity, maxBytes = Infinity, maxQueued = Infinity } = this.#limits;
    if (this.#calls >= maxCalls) {
      return this.#refuse(`: its limit of ${plural(maxCalls, noun)} is used up`, maxCalls, this.#calls, 1);
    }
    if (this.#bytes + bytes > maxBytes) {
      const why = ` of ${formatBytes(bytes)}: ${formatBytes(this.#bytes)} of ${formatBytes(maxBytes)} is used up`;
      return this.#refuse(why, maxBytes, this.#bytes, bytes);
    }
    if (mustWait && this.#waiters.length >= maxQueued) {
      const why = `: it would have to wait, and maxQueued allows ${plural(maxQueued, `waiting ${noun}`)}`;
      return this.#refuse(why, maxQueued, this.#waiters.length, 1);
    }
    return undefined;
  }

  #refuse(why: string, limit: number, used: number, requested: number): BudgetExceededError {
    const { name, noun } = this.#limits;
    const message = `${labelOf("Budget", name)} refused a ${noun}${why}`;
    return new BudgetExceededError(message, { budget: name, limit, used, requested });
  }

  #describeWait(at: string): string {
    const { name, noun, concurrency } = this.#limits;
    const limit = this.#active < concurrency ? "limits its rate" : `allows ${concurrency} at once`;
    return `a ${noun === "task" ? "run" : "send"} on ${capName(name)}, which ${limit}${at}`;
  }

  #enter<T>(start: () => Promise<T>): Promise<T> {
    const { concurrency, rate } = this.#limits;
    // Nobody ever waits at such a gate, so it need not hear of the call's end.
    if (concurrency === Infinity && rate === undefined) return attempt(start);
    this.#active++;
    rate?.record();
    return follow(attempt(start), this.#leave);
  }

  readonly #leave = (): void => {
    this.#active--;
    this.#advance();
  };

  #wait<T>(
    signal: AbortSignal | undefined,
    bytes: number,
    start: () => Promise<T>,
    priority: number,
  ): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      // Another call's end starts this one, which must still see its own AsyncLocalStorage context.
      const inCallersContext = saveContext();
      this.#waiters.push({
        start: () => void inCallersContext(() => this.#enter(start)).then(resolve, reject),
        reject: (reason) => {
          this.#calls--;
          this.#bytes -= bytes;
          reject(reason);
        },
        signal,
        priority,
        unwatch: undefined,
        previous: undefined,
        next: undefined,
      });
      this.#syncTimer();
    });
  }

  #advance(): void {
    while (this.#waiters.firstLive() !== undefined && this.#isOpen()) this.#waiters.shift()?.start();
    this.#syncTimer();
  }

  /** Keeps a timer exactly while someone waits for the rate, so an idle gate lets the process end. */
  #syncTimer(): void {
    const { rate, concurrency } = this.#limits;
    if (rate === undefined) return;
    if (this.#waiters.length === 0 || this.#active >= concurrency) {
      clearTimeout(this.#timer);
      this.#timer = undefined;
      return;
    }
    const onTime = (): void => {
      this.#timer = undefined;
      this.#advance();
    };
    this.#timer ??= detached(() => setTimeout(onTime, Math.ceil(rate.delayMs())));
  }
}
