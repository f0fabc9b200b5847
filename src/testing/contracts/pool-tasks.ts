import { watchAbort } from "../../internal/calls/abort.ts";
import { after, sleep } from "../../platform/clock.ts";
import { defineTask } from "../../pool/task.ts";

// The names are prefixed because a server finds tasks by name alone.
// A CommonJS bundle has no import.meta, and importing this must not fail there.
const here = import.meta.url ?? "about:blank";

/** Returns its input. */
export const echo = defineTask(here, "allokit.contract.echo", (input: unknown) => input);

/** Counts in its input, which shows whether anyone else holds the same object. */
export const bump = defineTask(
  here,
  "allokit.contract.bump",
  ({ box }: { box: { count: number } }) => ++box.count,
);

/** Throws an error with a bit of everything. */
export const fail = defineTask(here, "allokit.contract.fail", async (message: string) => {
  const error = new Error(message, { cause: new RangeError("the cause") });
  throw Object.assign(error, {
    name: "ContractError",
    code: "E_CONTRACT",
    detail: { n: 1 },
    retry: () => {},
  });
});

/** Returns what cannot be cloned. */
export const uncloneable = defineTask(here, "allokit.contract.uncloneable", () => () => {});

/** Returns a scratch block of `length`, after saying whether it was zeroed and then dirtying it. */
export const scratch = defineTask(here, "allokit.contract.scratch", (length: number, { allocator }) => {
  const block = allocator.alloc(Uint8Array, length);
  return { wasZeroed: block.every((byte) => byte === 0), block: block.fill(7) };
});

/** Waits until it is told to stop, and then returns as if all were well. */
export const linger = defineTask(here, "allokit.contract.linger", async (_: undefined, { signal }) => {
  await new Promise<void>((resolve) => {
    const cancel = after(signal.aborted ? 0 : 10_000, resolve);
    watchAbort(signal, () => resolve(cancel()));
  });
  return "finished";
});

/** Counts in shared memory until it is told to stop, and for a moment longer. */
export const scribble = defineTask(
  here,
  "allokit.contract.scribble",
  async (cell: Int32Array, { signal }) => {
    for (let after = 0, turn = 0; after < 3 && turn < 10_000; turn++, after += Number(signal.aborted)) {
      Atomics.add(cell, 0, 1);
      await sleep(1);
    }
  },
);
