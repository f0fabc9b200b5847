import { disposedError } from "../common/errors.ts";
import { types } from "../platform/kinds.ts";
import { DisposalStack } from "./disposal-stack.ts";
import { type Part, type Registry, whyNotAllowed, wiringError } from "./part.ts";

/** The parts that have failed in a validation. Whoever takes one gets the same error, without a rerun. */
export type Faults = Map<Part, unknown>;

/** One call of a factory. The factory's argument is a proxy of it. */
interface Call {
  readonly resolver: Resolver;
  readonly part: Part;
  readonly faults: Faults | undefined;
  /** Dropped on return, or a singleton would keep alive the scope that first asked for it. */
  dependent: Call | undefined;
  hasReturned: boolean;
}

const NOT_CREATED = Symbol("not created");
const CREATING = Symbol("creating");

function pathTo(name: string, dependent: Call | undefined): string[] {
  const path = [name];
  for (let call = dependent; call !== undefined; call = call.dependent) path.push(call.part.name);
  return path.reverse();
}

function canTake({ resolver, part }: Call, name: string | symbol): boolean {
  const other = resolver.parts.get(name as string);
  return other !== undefined && whyNotAllowed(part, other) === undefined;
}

/** Makes a call look like a read-only object of the parts that it may take, each made when it is read. */
const PARTS_PROXY: ProxyHandler<Call> = {
  get(call, name) {
    // The language itself reads these, as when a promise is resolved with the object.
    if (typeof name === "symbol" || (name === "then" && !call.resolver.parts.has(name))) return undefined;
    return call.resolver.resolve(name, call, call.faults);
  },
  has: canTake,
  ownKeys: (call) => [...call.resolver.parts.keys()].filter((name) => canTake(call, name)),
  getOwnPropertyDescriptor: (call, name) =>
    canTake(call, name)
      ? { enumerable: true, configurable: true, get: () => PARTS_PROXY.get?.(call, name, undefined) }
      : undefined,
  defineProperty: () => false,
  deleteProperty: () => false,
  set: () => false,
};

/** Makes and remembers the parts of one scope, or of the root. */
export class Resolver {
  readonly parts: Registry;
  readonly disposables: DisposalStack;
  readonly #root: Resolver;
  readonly #given: Readonly<Record<string, unknown>> | undefined;
  /** By `Part.index`. */
  readonly #instances: unknown[];

  constructor(parts: Registry, root?: Resolver, given?: Readonly<Record<string, unknown>>) {
    this.parts = parts;
    this.disposables = new DisposalStack(root?.disposables);
    this.#root = root ?? this;
    this.#given = given;
    this.#instances = new Array(parts.size).fill(NOT_CREATED);
  }

  /** How messages refer to it. */
  get label(): string {
    return this.#root === this ? "The container" : "The scope";
  }

  /** Returns a part to the user, or to the factory `dependent`. */
  resolve(name: string, dependent?: Call, faults?: Faults): unknown {
    const part = this.parts.get(name);
    if (part === undefined) throw wiringError(pathTo(name, dependent), "not registered");
    const problem = dependent && whyNotAllowed(dependent.part, part);
    if (problem !== undefined) throw wiringError(pathTo(name, dependent), problem);
    if (this.#root === this && (part.lifetime === "scoped" || part.lifetime === "given")) {
      throw wiringError(pathTo(name, dependent), "only a scope has this part; open one with scope()");
    }
    if (faults?.has(part)) throw faults.get(part);

    const owner = part.lifetime === "singleton" ? this.#root : this;
    if (part.factory === undefined && part.decorators.length === 0) return owner.#valueOf(part);
    if (dependent?.hasReturned && owner === this) this.disposables.isOutOfOrder = true;
    const made = owner.#instances[part.index];
    if (made === CREATING)
      throw wiringError(pathTo(name, dependent), "a cycle: its own factory asked for it");
    if (made !== NOT_CREATED) return made;
    if (this.disposables.state === "ended") throw disposedError(this.label);
    const call: Call = { resolver: owner, part, faults, dependent, hasReturned: false };
    return part.lifetime === "transient" ? owner.#create(call) : owner.#createOnce(call);
  }

  #valueOf(part: Part): unknown {
    return part.lifetime === "given" ? this.#given?.[part.name] : part.value;
  }

  /** A failure is not remembered, so the next use tries again. */
  #createOnce(call: Call): unknown {
    const { index } = call.part;
    let made: unknown = NOT_CREATED;
    this.#instances[index] = CREATING;
    try {
      made = this.#create(call);
    } finally {
      this.#instances[index] = made;
    }
    if (types.isPromise(made)) {
      made.catch(() => {
        this.#instances[index] = NOT_CREATED;
      });
    }
    return made;
  }

  #create(call: Call): unknown {
    const { part } = call;
    const { factory, decorators, index } = part;
    const parts = new Proxy(call, PARTS_PROXY);
    this.disposables.running++;
    try {
      let result = factory === undefined ? this.#valueOf(part) : factory(parts);
      if (factory !== undefined) this.disposables.adopt(index, result);
      for (const decorator of decorators) {
        result = decorator(result, parts);
        this.disposables.adopt(index, result);
      }
      return result;
    } finally {
      this.disposables.running--;
      call.dependent = undefined;
      call.hasReturned = true;
    }
  }
}
