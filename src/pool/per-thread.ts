import { checkFunction, checkNoOptions, type NameOption } from "../common/options.ts";
import { messageOf, show } from "../common/text.ts";
import { attempt, ignore } from "../internal/calls/calls.ts";
import { throwFailures } from "../internal/dispose.ts";
import { warn } from "../internal/warn.ts";
import { after } from "../platform/clock.ts";
import { detached } from "../platform/context.ts";
import { loadError } from "./load-error.ts";

/** A resource that each thread opens once, for the tasks that name it in their `uses`. */
export interface PerThread<T> {
  /** Creates the resource from the pool's `data`. */
  open(data: unknown): T | PromiseLike<T>;
  close?(value: T): unknown;
}

/** What a task uses, by name. */
export type Uses = Readonly<Record<string, PerThread<unknown>>>;

/** The values of `U`, once opened. */
export type Opened<U> = { readonly [K in keyof U]: U[K] extends PerThread<infer T> ? T : never };

/** The options of every pool that opens things. */
export interface PerThreadOptions extends NameOption {
  /** The argument for the `open` of each `perThread`. It is cloned now, and again for each thread. */
  data?: unknown;
  /** Called when a `close` fails, or a thread dies with no run on it. Default: a process warning. */
  onError?: ((error: Error) => void) | undefined;
}

/** How long a thread has to close all that it opened. */
export const CLOSE_TIMEOUT_MS = 5000;

/**
 * Declares an expensive resource, such as a database, that each thread creates once. A thread opens it while
 * loading the first task that uses it. It is closed when the thread retires or the pool is disposed.
 *
 * Opening counts toward no limit of the run. If it fails, that run gets `ERR_TASK_LOAD`, and the next tries again.
 * If it hangs, aborting a run that waits for it ends the thread. Resources close in reverse order, and have five
 * seconds in all. Do not rely on closing if the program ends without disposing its pool.
 *
 * @example
 * const database = perThread((path: string) => openDatabase(path), (db) => db.close());
 * export const query = defineTask(import.meta.url, "query", (sql: string, _, { db }) => db.exec(sql), {
 *   uses: { db: database },
 * });
 */
// biome-ignore lint/suspicious/noExplicitAny: nothing ties a task to one pool's data, so the caller says what it is
export function perThread<T, D = any>(
  open: (data: D) => T | PromiseLike<T>,
  close?: (value: T) => unknown,
  ...none: []
): PerThread<T> {
  checkNoOptions("perThread", none);
  checkFunction("perThread: open", open);
  if (close !== undefined) checkFunction("perThread: close", close);
  return { open: open as PerThread<T>["open"], ...(close && { close }) };
}

/** A copy of `uses`, all of whose values are what `perThread` makes. */
export function checkUses(uses: Uses): Uses {
  if (typeof uses !== "object" || uses === null || Array.isArray(uses) || typeof uses.open === "function")
    throw new TypeError(`defineTask: uses must be an object such as { db: database }, got ${show(uses)}`);
  for (const [key, value] of Object.entries(uses)) {
    if (typeof value?.open === "function") continue;
    throw new TypeError(`defineTask: uses.${key} must be made by perThread, got ${show(value)}`);
  }
  return { ...uses };
}

/** A pool's `onError`, checked, or the default. */
export function errorHandler(where: string, { onError }: PerThreadOptions = {}): (error: Error) => void {
  if (onError !== undefined) checkFunction(`${where}: onError`, onError);
  return onError ?? warn;
}

/** The error for closing that failed or, with no `failure`, took too long. */
export function closeError(failure?: { readonly cause: unknown }): Error {
  const why = failure === undefined ? `it took more than ${CLOSE_TIMEOUT_MS} ms` : messageOf(failure.cause);
  return new Error(`The close of a perThread failed: ${why}`, failure);
}

/** What one thread has opened. */
export class PerThreadValues {
  readonly #data: unknown;
  /** In the order of opening. One that fails leaves, so that the next run tries again. */
  readonly #values = new Map<PerThread<unknown>, Promise<unknown>>();

  constructor(data: unknown) {
    this.#data = data;
  }

  /**
   * The values of what a task uses.
   *
   * @throws {TaskLoadError} With what an `open` threw as its cause.
   */
  async open(task: { module: string; name: string; uses?: Uses }): Promise<object> {
    const entries: [string, unknown][] = [];
    for (const [key, part] of Object.entries(task.uses ?? {})) {
      try {
        if (!this.#values.has(part))
          this.#values.set(
            part,
            detached(() => attempt(() => part.open(this.#data))),
          );
        entries.push([key, await this.#values.get(part)]);
      } catch (cause) {
        this.#values.delete(part);
        throw loadError(task, `opening ${show(key)} failed: ${messageOf(cause)}`, { cause });
      }
    }
    return Object.freeze(Object.fromEntries(entries));
  }

  /** Closes all, last first, going on past a failure. */
  async close(): Promise<void> {
    const failures: unknown[] = [];
    for (const [part, opening] of [...this.#values].reverse()) {
      await opening
        .then((value) => part.close?.(value), ignore)
        .catch((error: unknown) => failures.push(error));
    }
    this.#values.clear();
    throwFailures(failures, "closing");
  }

  /** As `close`, for a pool that cannot end its thread: it stops waiting instead. */
  closeInTime(): Promise<void> {
    return new Promise((resolve, reject) => {
      const cancel = after(CLOSE_TIMEOUT_MS, () => reject(closeError()));
      void this.close()
        .then(resolve, (cause: unknown) => reject(closeError({ cause })))
        .then(cancel);
    });
  }
}
