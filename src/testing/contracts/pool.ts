import { checkOptions } from "../../common/options.ts";
import { show } from "../../common/text.ts";
import { sleep } from "../../platform/clock.ts";
import { parallelMap } from "../../pool/parallel-map.ts";
import type { RunOptions, ThreadPool } from "../../pool/pool.ts";
import type { Task } from "../../pool/task.ts";
import {
  assert,
  assertLeavesNoListener,
  assertSame,
  type Checks,
  type ContractCheck,
  contractOf,
  recreate,
} from "./contract.ts";
import { bump, echo, fail, linger, scratch, scribble, uncloneable } from "./pool-tasks.ts";

/** The options of `poolContract`. */
export interface PoolContractOptions {
  /** `false` leaves out the checks on shared memory, for a pool that runs elsewhere. Default: `true`. */
  sharedMemory?: boolean | undefined;
}

/** The tasks that `poolContract` runs, for a pool that must be given its tasks beforehand. */
export const poolContractTasks: readonly Task<never, unknown>[] = Object.freeze([
  bump,
  echo,
  fail,
  linger,
  scratch,
  scribble,
  uncloneable,
]);

const checks: Checks<ThreadPool> = {
  "each run resolves to its own result": async (pool) => {
    assert.ok(pool.concurrency >= 1, "concurrency is at least 1");
    const inputs = Array.from({ length: 50 }, (_, index) => index);
    assertSame(await parallelMap(pool, echo, inputs), inputs);
  },

  "values cross as structured clones": async (pool) => {
    const cycle: { self?: unknown } = {};
    cycle.self = cycle;
    const values = [
      undefined,
      null,
      -0,
      Number.NaN,
      1n,
      "é\n\ud800",
      { a: undefined },
      [1, [2]],
      // A real date, even where fake timers have replaced the class.
      recreate(new Date(5)),
      new Map([[1, new Set([2])]]),
      cycle,
    ];
    for (const value of values) assertSame(await pool.run(echo, value), value);
  },

  "no run shares an object with the caller or another run": async (pool) => {
    const box = { count: 0 };
    assertSame(await parallelMap(pool, bump, [{ box }, { box }, { box }]), [1, 1, 1]);
    assert.equal(box.count, 0);
  },

  "a block crosses as its own bytes, and a Buffer stays a Buffer": async (pool) => {
    const chunk = new ArrayBuffer(65_536);
    const input = { deep: [new Int32Array(chunk, 16, 4).fill(9)], text: Buffer.from(chunk, 64, 2).fill("a") };
    const output = (await pool.run(echo, input)) as typeof input;
    assertSame(output, input);
    assert.equal(output.deep[0]?.buffer.byteLength, 16);
    assert.equal(output.text.buffer.byteLength, 2);
  },

  "a transferred buffer leaves the caller": async (pool) => {
    const block = Uint8Array.of(1, 2, 3);
    assertSame(await pool.run(echo, block, { transfer: [block.buffer] }), Uint8Array.of(1, 2, 3));
    assert.equal(block.length, 0);
  },

  "an error crosses with its name, message, stack, cause and properties": async (pool) => {
    await assert.rejects(pool.run(fail, "boom"), (error: Error & Record<string, unknown>) => {
      const { name, message, code, detail, retry } = error;
      const expected = {
        name: "ContractError",
        message: "boom",
        code: "E_CONTRACT",
        detail: { n: 1 },
        retry: undefined,
      };
      assertSame({ name, message, code, detail, retry }, expected);
      assert.match(String(error.stack), /pool-tasks/);
      assert.equal(String(error.cause), "RangeError: the cause");
      return true;
    });
  },

  "an uncloneable input or result fails that run alone": async (pool) => {
    await assert.rejects(pool.run(echo, { method() {} }), { name: "DataCloneError" });
    await assert.rejects(pool.run(uncloneable, undefined), { name: "DataCloneError" });
    assert.equal(await pool.run(echo, 1), 1);
  },

  "scratch memory is fresh for each task, and exactly maxBytes fits": async (pool) => {
    const run = (length: number) => pool.run(scratch, length, { maxBytes: 100 });
    const expected = { wasZeroed: true, block: new Uint8Array(100).fill(7) };
    assertSame([await run(100), await run(100)], [expected, expected]);
    await assert.rejects(run(101), { name: "OutOfMemoryError", code: "ERR_OUT_OF_MEMORY", limit: 100 });
  },

  "a task past its timeout rejects, even if it then finishes": async (pool) => {
    await assert.rejects(pool.run(linger, undefined, { timeoutMs: 20 }), { code: "ERR_TASK_TIMEOUT" });
    assert.equal(await pool.run(echo, 1), 1);
  },

  "an abort rejects with the signal's reason": async (pool) => {
    const reason = new Error("the reason");
    const isReason = (error: unknown): boolean => error === reason;
    await assert.rejects(pool.run(echo, 1, { signal: AbortSignal.abort(reason) }), isReason);
    const controller = new AbortController();
    const rejection = assert.rejects(pool.run(linger, undefined, { signal: controller.signal }), isReason);
    await Promise.race([rejection, sleep(20)]);
    controller.abort(reason);
    await rejection;
  },

  "no listener is left on the caller's signal": (pool) =>
    assertLeavesNoListener(async (signal) => {
      await pool.run(echo, 1, { signal });
      await assert.rejects(pool.run(fail, "boom", { signal }));
    }),

  "a wrong argument rejects and does not throw": async (pool) => {
    await assert.rejects(pool.run(echo, 1, { timeout: 5 } as RunOptions), {
      name: "TypeError",
      message: /timeout/,
    });
    await assert.rejects(pool.run(echo, 1, { maxBytes: -1 }), { name: "RangeError", message: /maxBytes/ });
    await assert.rejects(pool.run({} as typeof echo, 1), { name: "TypeError" });
  },
};

const sharedMemoryChecks: Checks<ThreadPool> = {
  "a shared block crosses with no copy, and an aborted run settles only once it has stopped writing": async (
    pool,
  ) => {
    const cell = new Int32Array(new SharedArrayBuffer(4));
    const controller = new AbortController();
    const rejection = assert.rejects(pool.run(scribble, cell, { signal: controller.signal }), {
      name: "AbortError",
    });
    for (let turn = 0; Atomics.load(cell, 0) === 0 && turn < 2000; turn++)
      await Promise.race([rejection, sleep(1)]);
    controller.abort();
    await rejection;
    const count = Atomics.load(cell, 0);
    assert.ok(count > 0, "the task's writes did not reach the caller");
    await sleep(20);
    assert.equal(Atomics.load(cell, 0), count, "the task wrote after its run had rejected");
  },
};

/**
 * Returns the checks that every pool must pass, to run on your own.
 *
 * Each check calls `create` for a new pool, and disposes it if it can.
 *
 * @example for (const { name, run } of poolContract(() => myPool())) test(name, run);
 */
export function poolContract(
  create: () => ThreadPool | Promise<ThreadPool>,
  options?: PoolContractOptions,
): ContractCheck[] {
  checkOptions("poolContract", options, ["sharedMemory"]);
  const { sharedMemory = true } = options ?? {};
  if (typeof sharedMemory !== "boolean")
    throw new TypeError(`poolContract: sharedMemory must be true or false, got ${show(sharedMemory)}`);
  return contractOf("poolContract", { ...checks, ...(sharedMemory && sharedMemoryChecks) }, create);
}
