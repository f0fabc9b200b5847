import { checkFunction } from "../../common/options.ts";
import { disposerOf } from "../../internal/dispose.ts";
import { builtin, needNode, optionalBuiltin } from "../../platform/node.ts";

/** One check of a contract. Hand it to any runner: `test(name, run)`. */
export interface ContractCheck {
  readonly name: string;
  /** Rejects if the implementation breaks the contract. */
  run(): Promise<void>;
}

type Assert = typeof import("node:assert/strict");

/** Node's strict assertions. In a browser there are none, and a contract refuses to be made. */
export const assert: Assert = /* @__PURE__ */ optionalBuiltin("assert/strict") as Assert;

/** A copy of `value` that is made of Node's own classes. */
export function recreate(value: unknown): unknown {
  const { serialize, deserialize } = builtin("v8");
  return deserialize(serialize(value));
}

/**
 * Asserts deep equality. Jest runs tests in a realm of their own while clones are made in Node's, so
 * there both sides are first brought into one realm, where their classes can be compared.
 */
export function assertSame(actual: unknown, expected: unknown): void {
  if (recreate({}) instanceof Object) assert.deepEqual(actual, expected);
  else assert.deepEqual(recreate(actual), recreate(expected));
}

/** Asserts that `step` leaves no listener on the signal that it is given. */
export async function assertLeavesNoListener(step: (signal: AbortSignal) => Promise<unknown>): Promise<void> {
  // A DOM for tests replaces the global controller, and only the listeners of Node's own can be listed.
  const isReplaced = "document" in globalThis;
  const { signal } = isReplaced ? builtin("util").transferableAbortController() : new AbortController();
  await step(signal);
  assert.equal(builtin("events").getEventListeners(signal, "abort").length, 0);
}

/** Checks by name. */
export type Checks<T> = Readonly<Record<string, (subject: T) => void | Promise<void>>>;

/** Ends a subject in whichever way it offers, if any. */
export async function disposeSubject(subject: object): Promise<void> {
  await disposerOf(subject)?.call(subject);
}

/** Gives each check a subject of its own, and disposes that afterwards if it can be. */
export function contractOf<T extends object>(
  where: string,
  checks: Checks<T>,
  create: () => T | Promise<T>,
): ContractCheck[] {
  needNode(where);
  checkFunction(`${where}: create`, create);
  return Object.entries(checks).map(([name, check]) => ({
    name,
    run: async () => {
      const subject = await create();
      try {
        await check(subject);
      } catch (error) {
        // A check that stops halfway leaks, and that report must not hide why it stopped.
        await disposeSubject(subject).catch(() => {});
        throw error;
      }
      await disposeSubject(subject);
    },
  }));
}
