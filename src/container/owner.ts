import { ignore } from "../internal/calls/calls.ts";
import { disposerOf } from "../internal/dispose.ts";
import { type Linked, List } from "../internal/list.ts";
import { types } from "../internal/platform/kinds.ts";

/** Something to dispose. A promise keeps its place with an empty one until it resolves. */
interface Holding {
  /** Its part's place in the order of registration. */
  readonly index: number;
  resource: object | undefined;
  disposer: (() => unknown) | undefined;
}

function isObject(value: unknown): value is object {
  return typeof value === "function" || (typeof value === "object" && value !== null);
}

/** Holds what the factories of one scope, or of the root, have made, and disposes it. */
export class Owner implements Linked<Owner> {
  previous: Owner | undefined = undefined;
  next: Owner | undefined = undefined;
  /** While it is "draining", its open scopes end and its unsettled factories finish. */
  state: "open" | "draining" | "ended" = "open";
  /** Set when a factory takes a part after it has returned, so the taken one may be the younger. */
  isOutOfOrder = false;
  /** Its factories that are on the call stack. */
  running = 0;
  readonly #parent: Owner | undefined;
  readonly #children = new List<Owner>();
  readonly #holdings: Holding[] = [];
  /** What it holds or was lent. A factory that only passes one of these on has not made it. */
  readonly #known = new Set<object>();
  #unsettled: Set<Promise<void>> | undefined;
  #isDone = false;
  #waiters: (() => void)[] | undefined;

  constructor(parent?: Owner) {
    this.#parent = parent;
    if (parent !== undefined) parent.#children.push(this);
  }

  /** Marks a value as someone else's, so that it is never disposed. */
  borrow(value: unknown): void {
    if (types.isPromise(value)) value.then((result) => this.borrow(result), ignore);
    else if (isObject(value)) this.#known.add(value);
  }

  /** Takes charge of a factory's result, or of what it resolves to. */
  adopt(index: number, result: unknown): void {
    if (!isObject(result)) return;
    const holding: Holding = { index, resource: undefined, disposer: undefined };
    if (types.isPromise(result)) {
      const settled: Promise<void> = result
        .then((resource) => isObject(resource) && this.#claim(holding, resource))
        // A rejection is for those who await the part.
        .catch(ignore)
        .then(() => {
          this.#unsettled?.delete(settled);
          if (holding.disposer === undefined) this.#holdings.splice(this.#holdings.lastIndexOf(holding), 1);
        });
      this.#unsettled ??= new Set();
      this.#unsettled.add(settled);
    } else if (!this.#claim(holding, result)) {
      return;
    }
    this.#holdings.push(holding);
  }

  /** Disposes everything, and resolves to what failed. A later call waits, and is told of no failure. */
  async end(): Promise<unknown[]> {
    const failures: unknown[] = [];
    if (this.state !== "open") {
      if (!this.#isDone) await new Promise<void>((resolve) => this.#whenDone(resolve));
      return failures;
    }
    this.state = "draining";
    // A factory has begun the disposal, and its result is still to come.
    if (this.running > 0) await undefined;
    while (this.#children.last !== undefined) {
      for (const failure of await this.#children.last.end()) failures.push(failure);
    }
    while (this.#unsettled?.size) await Promise.all(this.#unsettled);
    this.state = "ended";
    // A part takes only earlier registrations, so that order is safe when the order of making is not.
    if (this.isOutOfOrder) this.#holdings.sort((a, b) => a.index - b.index);
    for (let holding = this.#holdings.pop(); holding !== undefined; holding = this.#holdings.pop()) {
      try {
        const result = holding.disposer?.call(holding.resource);
        if (result !== undefined) await result;
      } catch (error) {
        failures.push(error);
      }
    }
    if (this.#parent !== undefined) this.#parent.#children.remove(this);
    this.#isDone = true;
    if (this.#waiters !== undefined) for (const resolve of this.#waiters) resolve();
    return failures;
  }

  #whenDone(waiter: () => void): void {
    this.#waiters ??= [];
    this.#waiters.push(waiter);
  }

  #claim(holding: Holding, resource: object): boolean {
    const disposer = disposerOf(resource);
    const root = this.#parent ?? this;
    if (disposer === undefined || this.#known.has(resource) || root.#known.has(resource)) return false;
    this.#known.add(resource);
    holding.resource = resource;
    holding.disposer = disposer;
    return true;
  }
}
