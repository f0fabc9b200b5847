import { BudgetExceededError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { labelOf, plural } from "../../common/text.ts";
import { detached, saveContext } from "../../platform/context.ts";
import { attempt, follow, ignore } from "./calls.ts";
import { type Branch, FairQueue, type Room } from "./fair-queue.ts";
import type { RateWindow } from "./rate.ts";
import { capName } from "./wait-hook.ts";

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

/** Starts calls by priority and then in order, within limits. Capped pools and capped channels are built on it. */
export class Gate implements Room {
  /** How many calls are in progress, those of its branches included. Only a gate at which calls can wait knows. */
  held = 0;
  /** The most calls that it and its parents let through at once. */
  readonly concurrency: number;
  readonly #limits: GateLimits;
  readonly #parent: Gate | undefined;
  readonly #queue: FairQueue;
  #calls = 0;
  #bytes = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(limits: GateLimits, branch?: Branch<Gate>) {
    this.concurrency = Math.min(limits.concurrency, branch?.parent.concurrency ?? Infinity);
    this.#limits = limits;
    this.#parent = branch?.parent;
    this.#queue = new FairQueue(
      this,
      limits.isCap ? (at) => this.#describeWait(at) : undefined,
      branch && { parent: branch.parent.#queue, share: branch.share },
      limits.rate && (() => this.#syncTimer()),
    );
  }

  /** 1 if its own limits let a call start now, and otherwise 0. */
  get free(): number {
    const { concurrency, rate } = this.#limits;
    return this.held >= concurrency || (rate !== undefined && rate.delayMs() > 0) ? 0 : 1;
  }

  /** Whether no call is running or waiting. Only a gate that limits concurrency knows. */
  get isIdle(): boolean {
    return this.held === 0 && this.#queue.waiting === 0;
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
    const refusal = this.#refusal(bytes);
    if (refusal !== undefined) return Promise.reject(refusal);
    this.#count(1, bytes);
    if (this.#queue.spare > 0) return this.#enter(start);
    return follow(this.#wait(signal, bytes, start, priority), ignore);
  }

  #refusal(bytes: number): BudgetExceededError | undefined {
    const { noun, maxCalls = Infinity, maxBytes = Infinity } = this.#limits;
    if (this.#calls >= maxCalls) {
      return this.#refuse(`: its limit of ${plural(maxCalls, noun)} is used up`, maxCalls, this.#calls, 1);
    }
    if (this.#bytes + bytes > maxBytes) {
      const why = ` of ${formatBytes(bytes)}: ${formatBytes(this.#bytes)} of ${formatBytes(maxBytes)} is used up`;
      return this.#refuse(why, maxBytes, this.#bytes, bytes);
    }
    return this.#parent === undefined ? undefined : this.#parent.#refusal(bytes);
  }

  #refuse(why: string, limit: number, used: number, requested: number): BudgetExceededError {
    const { name, noun } = this.#limits;
    const message = `${labelOf("Budget", name)} refused a ${noun}${why}`;
    return new BudgetExceededError(message, { budget: name, limit, used, requested });
  }

  #describeWait(at: string): string {
    const { name, noun, concurrency, rate } = this.#limits;
    const other = rate === undefined ? "waits for its turn in its parent" : "limits its rate";
    const limit = this.held < concurrency ? other : `allows ${concurrency} at once`;
    return `a ${noun === "task" ? "run" : "send"} on ${capName(name)}, which ${limit}${at}`;
  }

  #count(calls: number, bytes: number): void {
    this.#calls += calls;
    this.#bytes += bytes;
    if (this.#parent !== undefined) this.#parent.#count(calls, bytes);
  }

  #hold(calls: number): void {
    this.held += calls;
    if (this.#parent !== undefined) this.#parent.#hold(calls);
  }

  #enter<T>(start: () => Promise<T>): Promise<T> {
    const { rate } = this.#limits;
    // Nobody ever waits at such a gate, so it need not hear of the call's end.
    if (this.concurrency === Infinity && rate === undefined) return attempt(start);
    this.#hold(1);
    this.#queue.countTurn();
    rate?.record();
    return follow(attempt(start), this.#leave);
  }

  readonly #leave = (): void => {
    this.#hold(-1);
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
      const waiter = {
        queue: this.#queue,
        size: 1,
        grant: () => void inCallersContext(() => this.#enter(start)).then(resolve, reject),
        reject: (reason: unknown) => {
          this.#count(-1, -bytes);
          reject(reason);
        },
        signal,
        priority,
        unwatch: undefined,
        previous: undefined,
        next: undefined,
      };
      const { noun, maxQueued = Infinity } = this.#limits;
      if (!this.#queue.join(waiter, maxQueued)) {
        const why = `: it would have to wait, and maxQueued allows ${plural(maxQueued, `waiting ${noun}`)}`;
        waiter.reject(this.#refuse(why, maxQueued, maxQueued, 1));
      }
      this.#syncTimer();
    });
  }

  #advance(): void {
    this.#queue.update();
    this.#syncTimer();
  }

  /** Keeps a timer exactly while someone waits for the rate, so an idle gate lets the process end. */
  #syncTimer(): void {
    const { rate, concurrency } = this.#limits;
    if (rate === undefined) return;
    if (this.#queue.length === 0 || this.held >= concurrency) {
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
