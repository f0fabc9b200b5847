// Who waits, when a check stalls.
import { setTimeout as sleep } from "node:timers/promises";
import { MessageChannel } from "node:worker_threads";
import {
  cappedAllocator,
  cappedChannel,
  cappedPool,
  defineTask,
  inlinePool,
  portChannel,
  portReceiver,
  queueChannel,
  select,
  sending,
} from "allokit";
import {
  checkAllAllocationFailures,
  checkAllFailures,
  checkAllOrders,
  checkRetention,
} from "allokit/testing";
import { test as testWithFixtures } from "allokit/vitest";
import { describe, expect, onTestFinished, test } from "vitest";
import { nap } from "../fixtures/tasks.js";
import { here, range, rejectionOf } from "../helpers.ts";
import { poolOf } from "../workers/pools.ts";

const echo = defineTask(import.meta.url, "echo", (value) => value);
const never = () => new Promise(() => {});
const hang = defineTask(import.meta.url, "hang", never);

/** The list of a stall, with each place in this file as its line. */
async function waitsOf(fn, stallMs = 20) {
  const error = await rejectionOf(checkAllOrders(fn, { stallMs }));
  expect(error.code).toBe("ERR_TASK_TIMEOUT");
  const [, list] = error.message.split(`Nothing happened for ${stallMs} ms. Still waiting:\n  `);
  return list
    .replace("\nIf it is only slow, raise stallMs", "")
    .replaceAll(/ at (?:\S+ \()?\S*?(waits\.test\.ts:\d+):\d+\)?/g, " at $1")
    .split("\n  ");
}

describe("a stall lists", () => {
  test("a loop over a queue that is never closed, and points at it", async () => {
    const line = here(4);
    const fn = async () => {
      const pending = queueChannel({ name: "pending" });
      await pending(1);
      for await (const _ of pending);
    };
    expect(await waitsOf(fn)).toEqual([
      `a receive from queue "pending", which is open and empty, at ${line}`,
    ]);
    const { stack } = await rejectionOf(checkAllOrders(fn, { stallMs: 10 }));
    expect(/^ {4}at .*/m.exec(stack)[0]).toContain(line);
  });

  test("senders that nobody receives from, counted by their line", async () => {
    const [full, unbuffered] = [queueChannel({ name: "full", capacity: 2 }), queueChannel({ capacity: 0 })];
    const [line, fn] = [here(), () => Promise.all([...range(5).map((id) => full(id)), unbuffered(1)])];
    expect(await waitsOf(fn)).toEqual([
      `3 times: a send to queue "full", which is full, at ${line}`,
      `a send to the queue, which has no receiver, at ${line}`,
    ]);
  });

  test("a select once, with its first cases", async () => {
    const queues = range(7).map((id) => queueChannel({ name: `q${id}`, capacity: 0 }));
    const [line, fn] = [here(), () => select([queues[0], sending(queues[1], 1)])];
    expect(await waitsOf(fn)).toEqual([
      `a select on a receive from queue "q0", which is open and empty; a send to queue "q1", which has no receiver, at ${line}`,
    ]);
    expect(await waitsOf(() => select(queues.slice(2)))).toEqual([
      expect.stringContaining("; and 1 more, at"),
    ]);
  });

  test.each([
    [1024, '"thumbnail" holds all of it'],
    [600, '600 B of 1 KiB is taken. Largest of 1 reservation: "thumbnail" (600 B)'],
  ])("a reservation, and who holds %d bytes", async (bytes, holders) => {
    const line = here(4);
    const fn = async ({ allocator }) => {
      const uploads = cappedAllocator(allocator, { name: "uploads", maxBytes: 1024 });
      using _held = await uploads.reserve(bytes, { name: "thumbnail" });
      using _wanted = await uploads.reserve("1 KiB");
    };
    expect(await waitsOf(fn)).toEqual([`a reservation of 1 KiB on "uploads", at ${line}; ${holders}`]);
  });

  test("calls behind a cap, and the run that they wait for", async () => {
    const limited = cappedChannel(never, { concurrency: 1 });
    const line = here(3);
    const fn = ({ pool }) => {
      const tenant = cappedPool(pool, { name: "tenant", concurrency: 1 });
      return Promise.all([tenant.run(hang), tenant.run(echo), limited(1), limited(2)]);
    };
    expect(await waitsOf(fn)).toEqual([
      `a run of "hang", which has not settled, at ${line}`,
      `a run on "tenant", which allows 1 at once, at ${line}`,
      `a send on a cap, which allows 1 at once, at ${line}`,
    ]);
  });

  test("runs on any other pool, and the two ends of ports", async () => {
    const controller = new AbortController();
    const [pool, { signal }] = [poolOf({ threads: 1 }), controller];
    const [quiet, full] = [new MessageChannel(), new MessageChannel()];
    const [receiver, send] = [portReceiver(quiet.port1), portChannel(full.port1, { capacity: 1 })];
    onTestFinished(() => [controller.abort(), quiet.port2.close(), full.port2.close()]);
    const fn = () =>
      Promise.allSettled([
        pool.run(nap, 20_000, { signal }),
        pool.runOnEach(nap, 20_000, { signal }),
        inlinePool().run(hang),
        receiver.receive(),
        send(1).then(() => send(2)),
      ]);
    expect((await waitsOf(fn)).map((line) => line.split(", at waits")[0])).toEqual([
      'a run of "nap", which has not settled',
      'a run of "nap", which has not settled',
      'a run of "hang", which has not settled',
      "a receive from the port, which is open and empty",
      "a send to the port, which is full",
    ]);
  });

  test("no wait that has ended or was aborted", async () => {
    const fn = async () => {
      const queue = queueChannel();
      await Promise.all([queue.receive(), queue(1)]);
      await queue.receive({ signal: AbortSignal.timeout(1) }).catch(never);
    };
    const { message } = await rejectionOf(checkAllOrders(fn, { stallMs: 30 }));
    expect(message).toMatch(
      /30 ms. Nothing waits on a queue, a cap or a pool of allokit's\nIf it is only slow/,
    );
  });

  test("a long backlog in one line, and many queues in a few", async () => {
    const queue = queueChannel({ capacity: 0 });
    expect(await waitsOf(() => Promise.all(range(100_000).map((id) => queue(id))))).toEqual([
      expect.stringMatching(/^100,000 times: a send to the queue, which has no receiver, at waits/),
    ]);
    const lines = await waitsOf(() =>
      Promise.all(range(500).map((id) => queueChannel({ name: `${id}` }).receive())),
    );
    expect([lines.length, lines.at(-1)]).toEqual([11, "and 490 more"]);
  });

  test("the likely line of a queue that has had thousands of waits", async () => {
    const queue = queueChannel({ capacity: 0 });
    const produce = async () => {
      for (let id = 0; id < 5000; id++) await new Promise(process.nextTick).then(() => queue(id));
    };
    const consume = async () => {
      for await (const _ of queue);
    };
    const lines = await waitsOf(() => Promise.all([consume(), produce()]));
    expect(lines).toEqual([expect.stringMatching(/open and empty, probably at waits.test.ts/)]);
  });

  test("only its own waits, while other checks and other code wait too", async () => {
    const waiting = (name) => async () => {
      await sleep(5);
      await queueChannel({ name }).receive();
    };
    const checks = ["a", "b"].map((name) => waitsOf(waiting(name), 50));
    void waiting("outside")();
    expect(await Promise.all(checks)).toEqual([
      [expect.stringContaining('"a"')],
      [expect.stringContaining('"b"')],
    ]);
  });
});

describe("it is no stall", () => {
  test.each([
    ["allocates", ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, 1))],
    ["runs", ({ pool }) => pool.run(echo, 1)],
    ["sends", ({ channel }) => channel(1)],
    ["uses a queue", (_, queue) => Promise.all([queue.receive(), queue(1)])],
  ])("while the function still %s now and then", async (_, step) => {
    const fn = async (resources) => {
      for (const queue of range(12).map(() => queueChannel()))
        await sleep(20).then(() => step(resources, queue));
    };
    expect(await checkAllOrders(fn, { stallMs: 150 })).toEqual({ orders: 1, exhaustive: true });
  });

  test("while a task still takes scratch memory", async () => {
    const busy = defineTask(import.meta.url, "busy", async (_, { allocator }) => {
      for (const _ of range(12)) await sleep(20).then(() => allocator.alloc(Uint8Array, 1));
    });
    expect(await checkAllOrders(({ pool }) => pool.run(busy), { stallMs: 150 })).toMatchObject({ orders: 1 });
  });

  test("when a long computation is followed by a short wait", async () => {
    const fn = async () => {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
      await sleep(20);
    };
    expect(await checkAllOrders(fn, { stallMs: 150 })).toEqual({ orders: 1, exhaustive: true });
  });
});

describe("a sweep", () => {
  /** It does not close its queue if `step` fails. */
  async function pipeline(step) {
    const results = queueChannel({ name: "results" });
    const producing = (async () => {
      for (const id of range(2)) await results(await step(id));
      results.close();
    })();
    producing.catch(() => {});
    for await (const _ of results);
    await producing;
  }

  test("says which call it had failed, and who waits", async () => {
    const running = ({ pool }) => pipeline((id) => pool.run(echo, id));
    const error = await rejectionOf(checkAllFailures(running, { stallMs: 30 }));
    expect(error.code).toBe("ERR_TASK_TIMEOUT");
    expect(error.message.split("\n")).toEqual([
      expect.stringMatching(/^When run 1 of 2 \(failAt: 0\) failed, at .*waits.test.ts.*:$/),
      "Nothing happened for 30 ms. Still waiting:",
      expect.stringMatching(/a receive from queue "results", which is open and empty, at pipeline/),
      "If it is only slow, raise stallMs",
    ]);
    await expect(running).not.toSurviveAllFailures({ stallMs: 30 });
    const allocating = (allocator) => pipeline(() => allocator.free(allocator.alloc(Uint8Array, 1)));
    await expect(checkAllAllocationFailures(allocating, { stallMs: 30 })).rejects.toThrow(
      "When allocation 1 of 2",
    );
  });

  test("that stalls with no failure says so", async () => {
    await expect(checkAllFailures(never, { stallMs: 10 })).rejects.toThrow(
      /^With no failure at all:\nNothing/,
    );
  });

  test("waits for as long as it takes, unless it is given stallMs", async () => {
    let isFirst = true;
    await checkAllFailures(async () => {
      if (isFirst) await sleep(1200);
      isFirst = false;
    });
    await expect(checkAllFailures(never, { stallMs: -1 })).rejects.toThrow(/stallMs must be/);
  });
});

testWithFixtures("waits that are abandoned do not count as retained memory", async ({ allocator: _ }) => {
  await expect(checkRetention(() => void queueChannel().receive())).resolves.toBeUndefined();
});
