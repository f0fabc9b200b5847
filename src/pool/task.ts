import type { Allocator } from "../allocator/allocator.ts";
import { checkFunction, checkName, checkOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { optionalBuiltin } from "../platform/node.ts";
import { checkUses, type Opened, type Uses } from "./per-thread.ts";

/** A task's second parameter, with its scratch memory and its abort signal. */
export interface TaskContext {
  /** Scratch memory: an arena that is emptied after the task. The result may contain its blocks. */
  readonly allocator: Allocator;
  /** Aborts when the run is aborted or times out. */
  readonly signal: AbortSignal;
  /** Throws if the run was aborted or has timed out. It also works in a loop that never awaits. */
  throwIfAborted(): void;
}

/** A function that any pool can run, with the address at which another thread finds it. */
// biome-ignore lint/suspicious/noExplicitAny: `Task<I, O>` must fit a task that yields anything
export interface Task<I, O, Y = any> {
  /** The URL of the module that exports the task. */
  readonly module: string;
  /** Tells the task from the others in its module, and shows in errors and reports. */
  readonly name: string;
  /** The work itself. */
  readonly fn: (input: I, context: TaskContext) => O | PromiseLike<O>;
  /** What a pool opens before the task starts, and passes to `fn` as a third argument. */
  readonly uses?: Uses;
  /** The type of the values that a generator task yields. It exists only for the compiler. */
  readonly yields?: Y;
}

/** What a generator task returns. */
export type AnyGenerator<Y = unknown, O = unknown> =
  Generator<Y, O, undefined> | AsyncGenerator<Y, O, undefined>;

/** The options of `defineTask`. */
export interface TaskOptions<U extends Uses> {
  /** What `perThread` made. The task's third parameter has their values, under the same names. */
  uses?: U | undefined;
}

/** Where a task is to be found. */
export type TaskAddress = Pick<Task<never, unknown>, "module" | "name">;

function moduleUrl(module: unknown): string {
  if (module instanceof URL) return module.href;
  if (typeof module !== "string" || module === "") {
    throw new TypeError(
      `defineTask: module must be import.meta.url, __filename or a path, got ${show(module)}. ` +
        "A CommonJS bundle has no import.meta: keep task modules out of the bundle, as entry points of their own, " +
        "and there use __filename (esbuild: --define:import.meta.url=__filename)",
    );
  }
  // A Windows path parses as a URL too, with its drive as the scheme.
  if (!optionalBuiltin("path")?.isAbsolute(module) && URL.canParse(module)) return module;
  return optionalBuiltin("url")?.pathToFileURL(module).href ?? module;
}

/** Defines a task that only ever throws. Without this overload, such a function would count as a generator. */
export function defineTask<I = void, O = never>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext) => never,
): Task<I, O>;
/** Defines a task that only ever throws, and that `uses` what `perThread` made. */
export function defineTask<I = void, O = never, U extends Uses = Uses>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext, used: Opened<U>) => never,
  options: TaskOptions<U>,
): Task<I, O>;
/**
 * Defines a task that yields values one at a time. Run it with `runStream`, or give `run` a `channel`.
 *
 * @example defineTask(import.meta.url, "words", function* (text: string) { yield* text.split(" "); });
 */
export function defineTask<I, O, Y>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext) => AnyGenerator<Y, O>,
): Task<I, O, Y>;
/** Defines a task that yields values one at a time, and that `uses` what `perThread` made. */
export function defineTask<I, O, Y, U extends Uses>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext, used: Opened<U>) => AnyGenerator<Y, O>,
  options: TaskOptions<U>,
): Task<I, O, Y>;
/**
 * Defines a task, which is a function that any pool can run.
 *
 * Export the task from `module`, and give that module no side effects. Each thread imports the module and looks
 * for the task among its exports. A relative path starts at the working directory.
 *
 * @example export const double = defineTask(import.meta.url, "double", (n: number) => n * 2);
 */
export function defineTask<I = void, O = unknown>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext) => O | PromiseLike<O>,
): Task<I, O>;
/**
 * Defines a task that `uses` what `perThread` made. Its third parameter has their values.
 *
 * @example defineTask(import.meta.url, "query", (sql: string, _, { db }) => db.exec(sql), { uses: { db } });
 */
export function defineTask<I = void, O = unknown, U extends Uses = Uses>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext, used: Opened<U>) => O | PromiseLike<O>,
  options: TaskOptions<U>,
): Task<I, O>;
export function defineTask<I, O>(
  module: string | URL,
  name: string,
  fn: (input: I, context: TaskContext, used: never) => unknown,
  options?: TaskOptions<Uses>,
): Task<I, O> {
  checkName("defineTask: name", name);
  checkFunction("defineTask: fn", fn);
  checkOptions("defineTask", options, ["uses"]);
  const task = { module: moduleUrl(module), name, fn: fn as Task<I, O>["fn"] };
  return options?.uses === undefined ? task : { ...task, uses: checkUses(options.uses) };
}

/** Calls a task's function, with the values of its `uses`. */
export function callTask<I, O>(
  task: Task<I, O>,
  input: I,
  context: TaskContext,
  used: object,
): O | PromiseLike<O> {
  // Without any, a third parameter keeps its default.
  if (task.uses === undefined) return task.fn(input, context);
  return (task.fn as (input: I, context: TaskContext, used: object) => O)(input, context, used);
}

/** Goes by shape, so that a task made by another copy of the library is a task too. */
export function isTask(value: unknown): value is Task<unknown, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const { module, name, fn } = value as Partial<Task<unknown, unknown>>;
  return typeof module === "string" && typeof name === "string" && typeof fn === "function";
}

/** Refuses a value that is not a task. */
export function checkTask(subject: string, value: unknown): void {
  if (!isTask(value)) throw new TypeError(`${subject} must be made by defineTask, got ${show(value)}`);
}
