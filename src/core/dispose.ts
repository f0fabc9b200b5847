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
