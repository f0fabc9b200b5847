/** How long a part lives. A value is a singleton that the container did not make. */
export type Lifetime = "singleton" | "scoped" | "transient" | "given";

/** What the compiler knows of one part. A builder holds a flat union of these, which stays cheap to check. */
type Entry = { name: string; type: unknown; lifetime: Lifetime; sees: string };

type OfLifetime<E extends Entry, L extends Lifetime> = Extract<E, { lifetime: L }>;
type Named<E extends Entry, N> = Extract<E, { name: N }>;
type Parts<E extends Entry> = { readonly [P in E as P["name"]]: P["type"] };

/** The earlier parts that a factory of lifetime `L` may take. */
type Visible<E extends Entry, L extends Lifetime> = L extends "singleton" ? OfLifetime<E, L> : E;

/** What the first factory of `N` could take. A later one gets no more, so it cannot close a cycle. */
type SeenBy<E extends Entry, N> = Parts<Named<E, Named<E, N>["sees"]>>;

/** `N` if it can be registered; else a sentence, which the compiler's message then shows. */
type NewName<E extends Entry, N extends string> = string extends N
  ? "a name must be a string literal"
  : N extends E["name"]
    ? `${N} is already registered`
    : N;

type With<E extends Entry, N extends string, T, L extends Lifetime> = ContainerBuilder<
  E | { name: N; type: T; lifetime: L; sees: Visible<E, L>["name"] }
>;

type Register<E extends Entry, L extends Lifetime> = <N extends string, T>(
  name: NewName<E, N>,
  factory: (parts: Parts<Visible<E, L>>) => T,
) => With<E, N, T, L>;

type ValuesArgument<Given> = keyof Given extends never ? [] : [values: Given];

/** Holds the parts of one request, job or test. */
export interface Scope<Parts> extends AsyncDisposable {
  /**
   * Returns a part. On first use, it creates the part and its dependencies.
   *
   * @throws {WiringError} When the wiring has a mistake. The message shows the chain of parts.
   * @throws {DisposedError} Once disposal has begun.
   */
  get<N extends keyof Parts>(name: N): Parts[N];
  /**
   * Disposes the parts that were created here, one at a time, newest first. It continues after a failure, and then
   * rejects with that error, or with an `AggregateError` of several. A later call only waits for the first.
   *
   * It waits for pending factories, and also disposes what was created for one that failed. Each object is disposed
   * once: a factory that returns a value, a singleton or its `inner` does not become the owner. If a factory read a
   * part late, as after an `await`, the scope is disposed in reverse order of registration instead.
   */
  dispose(): Promise<void>;
}

/** A built container, which holds the singletons and opens scopes. Disposing it disposes its open scopes first. */
export interface Container<RootParts, ScopeParts, Given> extends Scope<RootParts> {
  /**
   * Opens a scope, with a value for each name that was declared with `given`.
   *
   * @throws {WiringError} When a value is missing, or was not declared.
   */
  scope(...values: ValuesArgument<Given>): Scope<ScopeParts>;
  /**
   * Checks the wiring by creating every part in a trial scope. Pass a sample of each `given` value.
   * The singletons are kept. It rejects with one `WiringError` that lists every faulty part.
   *
   * A part that failed only because of a dependency is left out, and each factory shows only its first fault.
   */
  validate(...samples: ValuesArgument<Given>): Promise<void>;
}

/**
 * An immutable list of parts, from which a container is built. Each method returns a new builder. A factory
 * is given the parts that were registered before it. What it returns, or what its promise resolves to, is
 * disposed with its scope or its container.
 */
export interface ContainerBuilder<E extends Entry = never> {
  /** Adds something that already exists. It is never disposed. */
  value<N extends string, T>(name: NewName<E, N>, value: T): With<E, N, T, "singleton">;
  /** Adds a part that is created once for the container. It may depend only on values and singletons. */
  readonly singleton: Register<E, "singleton">;
  /** Adds a part that is created once for each scope. */
  readonly scoped: Register<E, "scoped">;
  /** Adds a part that is created for each use. It belongs to the scope that asked for it. */
  readonly transient: Register<E, "transient">;
  /**
   * Declares a value that you pass to each `scope()` call. It is never disposed.
   *
   * @example container().given<"user", string>("user").build().scope({ user: "ada" });
   */
  given<N extends string, T>(name: NewName<E, N>): With<E, N, T, "given">;
  /** Wraps a part, for everything that uses it. It keeps its type and lifetime, and both layers are disposed. */
  decorate<N extends E["name"]>(
    name: N,
    decorator: (inner: Named<E, N>["type"], parts: SeenBy<E, N>) => Named<E, N>["type"],
  ): ContainerBuilder<E>;
  /** Replaces a part and its decorators so far. The new part has the same type and lifetime. */
  override<N extends Exclude<E, { lifetime: "given" }>["name"]>(
    name: N,
    factory: (parts: SeenBy<E, N>) => Named<E, N>["type"],
  ): ContainerBuilder<E>;
  /** Returns a new container, in which no part has been created yet. */
  build(): Container<
    Parts<OfLifetime<E, "singleton" | "transient">>,
    Parts<E>,
    Parts<OfLifetime<E, "given">>
  >;
}
