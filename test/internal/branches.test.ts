// Branches of memory caps and of pool caps.
import {
  cappedAllocator,
  cappedPool,
  charge,
  defineTask,
  heapAllocator,
  inlinePool,
  parallelMap,
  trackingAllocator,
  trackingPool,
} from "allokit";
import { checkAllOrders, checkRetention } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { echo, nap } from "../fixtures/tasks.js";
import { nextTurn, range, rejectionOf, thrownBy } from "../helpers.ts";
import { poolOf } from "../workers/pools.ts";

describe("of memory", () => {
  function tree(...options) {
    const root = cappedAllocator(heapAllocator(), { name: "root", maxBytes: 100 });
    const granted = [];
    const ask = (cap, name, bytes, more) =>
      cap.reserve(bytes, { name, ...more }).finally(() => granted.push(name));
    const grants = () => nextTurn().then(() => granted.splice(0));
    return {
      root,
      ask,
      grants,
      branches: options.map((each) => cappedAllocator(root, { share: 1, ...each })),
    };
  }

  test("the turn goes to the branch that holds least for its share", async () => {
    const {
      root,
      ask,
      grants,
      branches: [a, b],
    } = tree({ share: 3 }, {});
    const full = await root.reserve(100);
    for (const [cap, name] of [
      [a, "a"],
      [b, "b"],
    ])
      for (const _ of range(10)) void ask(cap, name, 12);
    full.dispose();
    expect((await grants()).join("")).toBe("abaabaaa");
  });

  test("a call whose turn has come keeps it from smaller ones, until it is aborted", async () => {
    const {
      ask,
      grants,
      branches: [a, b],
    } = tree({}, {});
    const controller = new AbortController();
    await ask(a, "held", 60);
    ask(a, "large", 50, { signal: controller.signal }).catch(() => {});
    void ask(b, "small", 1);
    expect(await grants()).toEqual(["held"]);
    controller.abort();
    expect((await grants()).sort()).toEqual(["large", "small"]);
  });

  test("a branch that waits for its own limit holds back no other, and priorities stay within a branch", async () => {
    const {
      root,
      ask,
      grants,
      branches: [a, b, c],
    } = tree({ maxBytes: 10 }, {}, {});
    await a.reserve(10);
    void ask(a, "blocked", 1);
    const rest = await b.reserve(90);
    for (const [cap, name, priority] of [
      [b, "b", 0],
      [b, "urgent b", 1],
      [c, "urgent c", 9],
    ])
      void ask(cap, name, 30, { priority });
    expect(root.reservations().waiting).toBe(4);
    rest.dispose();
    expect(await grants()).toEqual(["urgent b", "urgent c", "b"]);
  });

  test("reserved room is held once in each cap, and is never refused", async () => {
    const tracker = trackingAllocator(heapAllocator());
    const root = cappedAllocator(tracker, { maxBytes: 100 });
    const team = cappedAllocator(cappedAllocator(root, { share: 1 }), { share: 1, maxBytes: 500 });
    using room = await team.reserve(80, { name: "report" });
    expect(thrownBy(() => root.alloc(Uint8Array, 21)).code).toBe("ERR_OUT_OF_MEMORY");
    // A tenant may see this one, so it names no holder.
    expect(thrownBy(() => team.alloc(Uint8Array, 21)).message).toMatch(/of 100 B is in use or reserved$/);
    const [rest, block] = [root.alloc(Uint8Array, 20), room.alloc(Uint8Array, 50)];
    using _held = charge(room, 30);
    expect([root, team, tracker].map((each) => each.stats().liveBytes)).toEqual([100, 80, 100]);
    expect(root.holders()).toMatchObject([{ name: "report", bytes: 80 }]);
    expect((await rejectionOf(team.reserve(101))).message).toMatch(
      /can never reserve 101 B.*all of its 100 B/,
    );
    room.free(block);
    root.free(rest);
  });

  test("a parent's other limits apply, but not its maxQueued", async () => {
    const root = cappedAllocator(heapAllocator(), {
      maxBytes: 10,
      maxBlockBytes: 4,
      maxAllocations: 1,
      maxQueued: 0,
    });
    const branch = cappedAllocator(root, { share: 1, maxQueued: 1 });
    expect(() => branch.alloc(Uint8Array, 5)).toThrow(/maxBlockBytes/);
    branch.alloc(Uint8Array, 4);
    expect(() => branch.alloc(Uint8Array, 1)).toThrow(/allocation/);
    void branch.reserve(10);
    expect(await rejectionOf(branch.reserve(10))).toMatchObject({ code: "ERR_BUDGET_EXCEEDED", limit: 1 });
  });

  test("a stall says in which cap the room is missing", async () => {
    const {
      root,
      branches: [acme],
    } = tree({ name: "acme" });
    await root.reserve(100, { name: "hog" });
    await expect(checkAllOrders(() => acme.reserve(1), { stallMs: 10 })).rejects.toThrow(
      /on "acme", at .*; in "root", "hog" holds all of it/,
    );
  });
});

describe("of a pool", () => {
  test("on real threads, a quiet tenant's run waits for no more than one run of each noisy one", async () => {
    const pool = cappedPool(poolOf({ threads: 2 }), { concurrency: 2 });
    const [quiet, ...noisy] = range(5).map(() => cappedPool(pool, { share: 1 }));
    let finished = 0;
    const noise = noisy.flatMap((tenant) => range(30).map(() => tenant.run(nap, 1).then(() => finished++)));
    await noise[3];
    const before = finished;
    // The input is read when the run gets a thread.
    const input = {
      get overtaken() {
        return finished - before;
      },
    };
    expect((await quiet.run(echo, input)).overtaken).toBeLessThanOrEqual(noisy.length + 1);
    await Promise.all(noise);
  });

  test("the limits of every cap above apply to its runs", async () => {
    const seen = [];
    const base = { concurrency: 4, run: async (_task, _input, options) => void seen.push(options) };
    const root = cappedPool(base, { name: "root", concurrency: 3, maxTasks: 1, timeoutMs: 50, maxBytes: 9 });
    const team = cappedPool(cappedPool(root, { share: 1, maxBytes: 5 }), {
      share: 1,
      timeoutMs: 99,
      concurrency: 8,
    });
    await team.run(echo, 1, { maxBytes: 7, priority: 2 });
    expect([team.concurrency, seen]).toEqual([3, [{ timeoutMs: 50, maxBytes: 5, priority: 2 }]]);
    expect(await rejectionOf(team.run(echo, 1))).toMatchObject({ budget: "root", limit: 1 });
  });

  test("parallelMap stays within a branch's maxQueued, in every order, while another has the threads", async () => {
    const double = defineTask(import.meta.url, "double", (n) => n * 2);
    const fn = ({ pool }) => {
      const root = cappedPool(pool, { concurrency: 2 });
      return Promise.all(
        range(2).map(() => parallelMap(cappedPool(root, { share: 1, maxQueued: 2 }), double, range(4))),
      );
    };
    expect((await checkAllOrders(fn)).orders).toBeGreaterThan(10);
  });
});

test("a parent keeps nothing of the branches that have left", async () => {
  const memory = cappedAllocator(heapAllocator(), { maxBytes: 1 });
  const pool = cappedPool({ concurrency: 1, run: async () => {} }, { concurrency: 1 });
  const visit = async () => {
    using _room = await cappedAllocator(memory, { share: 1 }).reserve(1);
    await Promise.all(range(2).map(() => cappedPool(pool, { share: 1 }).run(echo)));
  };
  await expect(checkRetention(() => Promise.all([visit(), visit()]))).resolves.toBeUndefined();
});

test("a share needs a cap of its kind as the parent, and must be a number above 0", async () => {
  const [memory, pool] = [cappedAllocator(heapAllocator(), {}), cappedPool(inlinePool(), { concurrency: 1 })];
  for (const parent of [heapAllocator(), trackingAllocator(memory), await memory.reserve(1)])
    expect(thrownBy(() => cappedAllocator(parent, { share: 1 }))).toMatchObject({
      name: "TypeError",
      message: expect.stringContaining("with a share"),
    });
  for (const parent of [
    inlinePool(),
    trackingPool(pool),
    cappedPool(pool, { timeoutMs: 1 }),
    { ...pool, run: async () => {} },
  ])
    expect(thrownBy(() => cappedPool(parent, { share: 1 }))).toMatchObject({
      name: "TypeError",
      message: expect.stringContaining("with a share"),
    });
  for (const share of [0, -1, Infinity, Number.NaN, "1", null]) {
    expect(() => cappedAllocator(memory, { share })).toThrow(/share must be a finite number above 0/);
    expect(() => cappedPool(pool, { share })).toThrow(/share must be/);
  }
});
