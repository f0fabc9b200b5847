import { disposedError } from "../internal/errors.ts";
import { types } from "../internal/platform/kinds.ts";
import { Owner } from "./owner.ts";
import { objectionTo, type Part, type Registry, wiringError } from "./part.ts";

/** The parts that have failed in a validation. Whoever takes one gets the same error, without a rerun. */
export type Faults = Map<Part, unknown>;

/** One call of a factory. The factory's argument is a proxy of it. */
interface Call {
  readonly resolver: Resolver;
  readonly part: Part;
  readonly faults: Faults | undefined;
  /** Dropped on return, or a singleton would keep alive the scope that first asked for it. */
  taker: Call | undefined;
  hasReturned: boolean;
}

const UNMADE = Symbol("unmade");
const MAKING = Symbol("making");

function pathTo(name: string, taker: Call | undefined): string[] {
  const path = [name];
  for (let call = taker; call !== undefined; call = call.taker) path.push(call.part.name);
  return path.reverse();
}

function canTake({ resolver, part }: Call, name: string | symbol): boolean {
  const other = resolver.parts.get(name as string);
  return other !== undefined && objectionTo(part, other) === undefined;
}

/** Makes a call look like a read-only object of the parts that it may take, each made when it is read. */
const AS_PARTS: ProxyHandler<Call> = {
  get(call, name) {
    // The language itself reads these, as when a promise is resolved with the object.
    if (typeof name === "symbol" || (name === "then" && !call.resolver.parts.has(name))) return undefined;
    return call.resolver.resolve(name, call, call.faults);
  },
  has: canTake,
  ownKeys: (call) => [...call.resolver.parts.keys()].filter((name) => canTake(call, name)),
  getOwnPropertyDescriptor: (call, name) =>
    canTake(call, name)
      ? { enumerable: true, configurable: true, get: () => AS_PARTS.get?.(call, name, undefined) }
      : undefined,
  defineProperty: () => false,
  deleteProperty: () => false,
  set: () => false,
};

/** Makes and remembers the parts of one scope, or of the root. */
export class Resolver {
  readonly parts: Registry;
  readonly owner: Owner;
  readonly #root: Resolver;
  readonly #given: Readonly<Record<string, unknown>> | undefined;
  /** By `Part.index`. */
  readonly #made: unknown[];

  constructor(parts: Registry, root?: Resolver, given?: Readonly<Record<string, unknown>>) {
    this.parts = parts;
    this.owner = new Owner(root?.owner);
    this.#root = root ?? this;
    this.#given = given;
    this.#made = new Array(parts.size).fill(UNMADE);
  }

  /** How messages refer to it. */
  get label(): string {
    return this.#root === this ? "The container" : "The scope";
  }

  /** Returns a part to the user, or to the factory `taker`. */
  resolve(name: string, taker?: Call, faults?: Faults): unknown {
    const part = this.parts.get(name);
    if (part === undefined) throw wiringError(pathTo(name, taker), "not registered");
    const objection = taker && objectionTo(taker.part, part);
    if (objection !== undefined) throw wiringError(pathTo(name, taker), objection);
    if (this.#root === this && (part.lifetime === "scoped" || part.lifetime === "given")) {
      throw wiringError(pathTo(name, taker), "only a scope has this part; open one with scope()");
    }
    if (faults?.has(part)) throw faults.get(part);

    const home = part.lifetime === "singleton" ? this.#root : this;
    const isBorrowed = part.factory === undefined && part.decorators.length === 0;
    if (isBorrowed) return home.#valueOf(part);
    if (taker?.hasReturned && home === this) this.owner.isOutOfOrder = true;
    const made = home.#made[part.index];
    if (made === MAKING) throw wiringError(pathTo(name, taker), "a cycle: its own factory asked for it");
    if (made !== UNMADE) return made;
    if (this.owner.state === "ended") throw disposedError(this.label);
    const call: Call = { resolver: home, part, faults, taker, hasReturned: false };
    return part.lifetime === "transient" ? home.#make(call) : home.#makeOnce(call);
  }

  #valueOf(part: Part): unknown {
    return part.lifetime === "given" ? this.#given?.[part.name] : part.value;
  }

  /** A failure is not remembered, so the next use tries again. */
  #makeOnce(call: Call): unknown {
    const { index } = call.part;
    let made: unknown = UNMADE;
    this.#made[index] = MAKING;
    try {
      made = this.#make(call);
    } finally {
      this.#made[index] = made;
    }
    if (types.isPromise(made)) {
      made.catch(() => {
        this.#made[index] = UNMADE;
      });
    }
    return made;
  }

  #make(call: Call): unknown {
    const { part } = call;
    const { factory, decorators, index } = part;
    const parts = new Proxy(call, AS_PARTS);
    this.owner.running++;
    try {
      let result = factory === undefined ? this.#valueOf(part) : factory(parts);
      if (factory !== undefined) this.owner.adopt(index, result);
      for (const decorator of decorators) {
        result = decorator(result, parts);
        this.owner.adopt(index, result);
      }
      return result;
    } finally {
      this.owner.running--;
      call.taker = undefined;
      call.hasReturned = true;
    }
  }
}
