import { ignore } from "../internal/calls/calls.ts";
import { disposerOf } from "../internal/dispose.ts";
import { type Linked, List } from "../internal/list.ts";
import { types } from "../platform/kinds.ts";

/** Something to dispose. A promise has an empty entry until it resolves, which keeps its place. */
interface Entry {
  /** Its part's place in the order of registration. */
  readonly index: number;
  resource: object | undefined;
  disposer: (() => unknown) | undefined;
}

function isObject(value: unknown): value is object {
  return typeof value === "function" || (typeof value === "object" && value !== null);
}

/** Holds what the factories of one scope, or of the root, have made, and disposes it. */
export class DisposalStack implements Linked<DisposalStack> {
  previous: DisposalStack | undefined = undefined;
  next: DisposalStack | undefined = undefined;
  /** While it is "draining", its open scopes end and its unsettled factories finish. */
  state: "open" | "draining" | "ended" = "open";
  /** Set when a factory takes a part after it has returned, so a dependency may be newer than its dependent. */
  isOutOfOrder = false;
  /** How many of its factories are on the call stack. */
  running = 0;
  readonly #parent: DisposalStack | undefined;
  readonly #children = new List<DisposalStack>();
  readonly #entries: Entry[] = [];
  /** What it owns or has excluded. A factory that returns one of these has not created it. */
  readonly #known = new Set<object>();
  #unsettled: Set<Promise<void>> | undefined;
  #isDone = false;
  #waiters: (() => void)[] | undefined;

  constructor(parent?: DisposalStack) {
    this.#parent = parent;
    if (parent !== undefined) parent.#children.push(this);
  }

  /** Marks a value as someone else's, so that it is never disposed. */
  exclude(value: unknown): void {
    if (types.isPromise(value)) value.then((result) => this.exclude(result), ignore);
    else if (isObject(value)) this.#known.add(value);
  }

  /** Takes ownership of a factory's result, or of what it resolves to. */
  adopt(index: number, result: unknown): void {
    if (!isObject(result)) return;
    const entry: Entry = { index, resource: undefined, disposer: undefined };
    if (types.isPromise(result)) {
      const settled: Promise<void> = result
        .then((resource) => isObject(resource) && this.#register(entry, resource))
        // A rejection is for those who await the part.
        .catch(ignore)
        .then(() => {
          this.#unsettled?.delete(settled);
          if (entry.disposer === undefined) this.#entries.splice(this.#entries.lastIndexOf(entry), 1);
        });
      this.#unsettled ??= new Set();
      this.#unsettled.add(settled);
    } else if (!this.#register(entry, result)) {
      return;
    }
    this.#entries.push(entry);
  }

  /** Disposes everything, and resolves to what failed. A later call waits, and resolves to no failures. */
  async end(): Promise<unknown[]> {
    const failures: unknown[] = [];
    if (this.state !== "open") {
      this.#waiters ??= [];
      if (!this.#isDone) await new Promise<void>((resolve) => this.#waiters?.push(resolve));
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
    if (this.isOutOfOrder) this.#entries.sort((a, b) => a.index - b.index);
    for (let entry = this.#entries.pop(); entry !== undefined; entry = this.#entries.pop()) {
      try {
        const result = entry.disposer?.call(entry.resource);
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

  #register(entry: Entry, resource: object): boolean {
    const disposer = disposerOf(resource);
    const root = this.#parent ?? this;
    if (disposer === undefined || this.#known.has(resource) || root.#known.has(resource)) return false;
    this.#known.add(resource);
    entry.resource = resource;
    entry.disposer = disposer;
    return true;
  }
}
