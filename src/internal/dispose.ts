/** Throws nothing, the one failure, or an `AggregateError` of several. */
export function throwFailures(failures: readonly unknown[], what: string): void {
  if (failures.length === 1) throw failures[0];
  if (failures.length > 1) throw new AggregateError(failures, `${failures.length} failures while ${what}`);
}

/** Applies `step` to every item, going on past a failure, and then throws what failed. */
export function forEachDespiteFailures<T>(items: Iterable<T>, what: string, step: (item: T) => void): void {
  const failures: unknown[] = [];
  for (const item of items) {
    try {
      step(item);
    } catch (error) {
      failures.push(error);
    }
  }
  throwFailures(failures, what);
}

/** The first of `Symbol.asyncDispose`, `Symbol.dispose` and `dispose` that `resource` has. */
export function disposerOf(resource: object): (() => unknown) | undefined {
  const methods = resource as Partial<AsyncDisposable & Disposable & { dispose: unknown }>;
  // With `in`, because a strict proxy, as settings libraries make, throws on reading an unknown name.
  const method =
    (Symbol.asyncDispose in resource && methods[Symbol.asyncDispose]) ||
    (Symbol.dispose in resource && methods[Symbol.dispose]) ||
    ("dispose" in resource && methods.dispose);
  return typeof method === "function" ? (method as () => unknown) : undefined;
}

/** Disposes all at once, without waiting between them, and resolves to what failed. */
export async function failuresOfDisposing(resources: readonly { dispose(): unknown }[]): Promise<Error[]> {
  const endings = await Promise.allSettled(resources.map(async (resource) => resource.dispose()));
  return endings.flatMap((ending) => (ending.status === "rejected" ? [ending.reason] : []));
}
