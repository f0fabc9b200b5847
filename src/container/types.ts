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

/** The parts of one request, job or test. */
export interface Scope<Parts> extends AsyncDisposable {
  /**
   * Returns a part, making it and what it takes on first use.
   *
   * @throws {WiringError} When the wiring is at fault; the message has the path.
   * @throws {DisposedError} Once disposal has begun.
   */
  get<N extends keyof Parts>(name: N): Parts[N];
  /**
   * Disposes what was made here: last made first, one at a time, on past a failure. It rejects with
   * that failure, or an `AggregateError` of several. A later call only waits for the first.
   */
  dispose(): Promise<void>;
}

/** The root, which holds the singletons. Disposing it disposes its open scopes first. */
export interface Container<RootParts, ScopeParts, Given> extends Scope<RootParts> {
  /**
   * Opens a scope, with a value for each name that was declared with `given`.
   *
   * @throws {WiringError} When a value is missing, or was not declared.
   */
  scope(...values: ValuesArgument<Given>): Scope<ScopeParts>;
  /**
   * Makes every part in a trial scope, which takes samples of the given values, and disposes that scope.
   * The singletons stay. Rejects with one `WiringError` that lists every faulty part.
   */
  validate(...samples: ValuesArgument<Given>): Promise<void>;
}

/**
 * A list of parts. It never changes: each method returns a new builder. A factory takes the parts that
 * were registered before it, and what it returns, or its promise resolves to, is disposed with its owner.
 */
export interface ContainerBuilder<E extends Entry = never> {
  /** Adds something that already exists. It is never disposed. */
  value<N extends string, T>(name: NewName<E, N>, value: T): With<E, N, T, "singleton">;
  /** Adds a part that is made once for the container. It may take only values and singletons. */
  readonly singleton: Register<E, "singleton">;
  /** Adds a part that is made once for each scope. */
  readonly scoped: Register<E, "scoped">;
  /** Adds a part that is made anew for each use, and belongs to the scope that asked. */
  readonly transient: Register<E, "transient">;
  /**
   * Declares a value that each scope is opened with. It is never disposed.
   *
   * @example container().given<"user", string>("user").build().scope({ user: "ada" });
   */
  given<N extends string, T>(name: NewName<E, N>): With<E, N, T, "given">;
  /** Wraps a part, for all who take it. It keeps its type and lifetime, and both layers are disposed. */
  decorate<N extends E["name"]>(
    name: N,
    decorator: (inner: Named<E, N>["type"], parts: SeenBy<E, N>) => Named<E, N>["type"],
  ): ContainerBuilder<E>;
  /** Swaps a part, with any decorators so far, for another of the same type and lifetime. */
  override<N extends Exclude<E, { lifetime: "given" }>["name"]>(
    name: N,
    factory: (parts: SeenBy<E, N>) => Named<E, N>["type"],
  ): ContainerBuilder<E>;
  /** Returns a new container, in which nothing has been made yet. */
  build(): Container<
    Parts<OfLifetime<E, "singleton" | "transient">>,
    Parts<E>,
    Parts<OfLifetime<E, "given">>
  >;
}
