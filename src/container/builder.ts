import { checkFunction, checkName, checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { type Decorator, type Factory, type Part, type Registry, wiringError } from "./part.ts";
import { PublicContainer } from "./root.ts";
import type { ContainerBuilder, Lifetime } from "./types.ts";

class Builder {
  readonly #parts: Registry;

  constructor(parts: Registry) {
    this.#parts = parts;
  }

  value(name: string, value: unknown): Builder {
    return this.#add("value", name, "singleton", undefined, value);
  }

  singleton(name: string, factory: Factory): Builder {
    return this.#addFactory("singleton", name, factory);
  }

  scoped(name: string, factory: Factory): Builder {
    return this.#addFactory("scoped", name, factory);
  }

  transient(name: string, factory: Factory): Builder {
    return this.#addFactory("transient", name, factory);
  }

  given(name: string): Builder {
    return this.#add("given", name, "given");
  }

  decorate(name: string, decorator: Decorator): Builder {
    const part = this.#existing("decorate", name, decorator);
    return this.#with({ ...part, decorators: [...part.decorators, decorator] });
  }

  override(name: string, factory: Factory): Builder {
    const part = this.#existing("override", name, factory);
    if (part.lifetime === "given") throw wiringError([name], "pass another value to scope() to override it");
    return this.#with({ ...part, factory, decorators: [] });
  }

  build(): PublicContainer {
    return new PublicContainer(this.#parts);
  }

  #addFactory(lifetime: Lifetime, name: string, factory: Factory): Builder {
    checkFunction(`${lifetime}: the factory of ${show(name)}`, factory);
    return this.#add(lifetime, name, lifetime, factory);
  }

  #add(where: string, name: string, lifetime: Lifetime, factory?: Factory, value?: unknown): Builder {
    checkName(`${where}: name`, name);
    if (this.#parts.has(name)) throw wiringError([name], "already registered; override() swaps a part");
    return this.#with({ name, index: this.#parts.size, lifetime, factory, value, decorators: [] });
  }

  #existing(where: string, name: string, fn: unknown): Part {
    checkName(`${where}: name`, name);
    checkFunction(`${where}: the second argument for ${show(name)}`, fn);
    const part = this.#parts.get(name);
    if (part === undefined) throw wiringError([name], `not registered, so there is nothing to ${where}`);
    return part;
  }

  #with(part: Part): Builder {
    return new Builder(new Map(this.#parts).set(part.name, part));
  }
}

/**
 * Starts building a dependency injection container, in which you register each part with its lifetime.
 *
 * @example
 * await using app = container()
 *   .singleton("memory", () => slabAllocator(heapAllocator()))
 *   .scoped("allocator", ({ memory }) => arenaAllocator(memory))
 *   .build();
 * await using request = app.scope();
 * request.get("allocator");
 */
export function container(...none: []): ContainerBuilder {
  checkNoOptions("container", none, "Register a setting with value()");
  // The class does at run time what the interface proves at compile time.
  return new Builder(new Map()) as unknown as ContainerBuilder;
}
