import { disposedError } from "../common/errors.ts";
import { show } from "../common/text.ts";
import { throwFailures } from "../internal/dispose.ts";
import { type Registry, wiringError } from "./part.ts";
import { Resolver } from "./resolver.ts";
import { validate } from "./validate.ts";

type Values = Readonly<Record<string, unknown>>;

function checkOpen(resolver: Resolver): void {
  if (resolver.disposables.state !== "open") throw disposedError(resolver.label);
}

/** The object that `scope()` returns. */
class PublicScope {
  readonly #resolver: Resolver;

  constructor(resolver: Resolver) {
    this.#resolver = resolver;
  }

  get(name: string): unknown {
    if (typeof name !== "string") throw new TypeError(`get: name must be a string, got ${show(name)}`);
    checkOpen(this.#resolver);
    return this.#resolver.resolve(name);
  }

  async dispose(): Promise<void> {
    const failures = await this.#resolver.disposables.end();
    if (failures.length > 0) throwFailures(failures, `disposing ${this.#resolver.label.toLowerCase()}`);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.dispose();
  }
}

/** The object that `build()` returns. */
export class PublicContainer extends PublicScope {
  readonly #resolver: Resolver;
  readonly #givenNames: string[] = [];

  constructor(parts: Registry) {
    const resolver = new Resolver(parts);
    super(resolver);
    this.#resolver = resolver;
    for (const { name, lifetime, value } of parts.values()) {
      if (lifetime === "given") this.#givenNames.push(name);
      else resolver.disposables.exclude(value);
    }
  }

  scope(values?: Values): PublicScope {
    return new PublicScope(this.#open("scope", values));
  }

  async validate(samples?: Values): Promise<void> {
    await validate(this.#open("validate", samples));
  }

  #open(where: string, values: Values = {}): Resolver {
    const root = this.#resolver;
    checkOpen(root);
    if (typeof values !== "object" || values === null) {
      throw new TypeError(`${where}: values must be an object, got ${show(values)}`);
    }
    const given = { ...values };
    for (const name of Object.keys(given)) {
      if (root.parts.get(name)?.lifetime === "given") continue;
      throw wiringError([name], `${where}() got a value that was not declared with given()`);
    }
    for (const name of this.#givenNames) {
      if (!Object.hasOwn(given, name)) throw wiringError([name], `${where}() needs a value for this name`);
    }
    const scope = new Resolver(root.parts, root, given);
    for (const name of this.#givenNames) scope.disposables.exclude(given[name]);
    return scope;
  }
}
