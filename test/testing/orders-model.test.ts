// The orders that the check tries, against a model of threads and against real ones.
import { cappedPool, defineTask } from "allokit";
import { checkAllOrders } from "allokit/testing";
import fc from "fast-check";
import { expect, test } from "vitest";
import { gated } from "../fixtures/tasks.js";
import { cells, poolOf } from "../workers/pools.ts";

const plain = defineTask(import.meta.url, "plain", () => {});
const yielding = defineTask(import.meta.url, "yielding", function* (count) {
  for (let index = 0; index < count; index++) yield index;
});

/** A call starts at once, or when call `after` succeeds. The success of `abort.by` aborts `abort.target`. */
const programs = fc.record({
  threads: fc.integer({ min: 1, max: 3 }),
  cap: fc.integer({ min: 1, max: 2 }),
  abort: fc.option(fc.record({ by: fc.nat(4), target: fc.nat(4) })),
  calls: fc
    .array(
      fc.record({
        kind: fc.constantFrom("run", "run", "generator", "send"),
        yields: fc.nat(1),
        priority: fc.constantFrom(0, 0, 1, 2),
        isCapped: fc.boolean(),
        after: fc.constantFrom(-1, -1, -1, 0, 1, 2),
      }),
      { minLength: 2, maxLength: 5 },
    )
    .map((calls) => calls.map((call, id) => ({ ...call, id, after: call.after < id ? call.after : -1 }))),
});

/** What the caller sees in one order. */
async function eventsOf({ cap, abort, calls }, { pool, channel }) {
  const events = [];
  const capped = cappedPool(pool, { concurrency: cap });
  const controller = new AbortController();
  const startAll = (after) => Promise.all(calls.filter((call) => call.after === after).map(start));
  function start({ id, kind, yields, priority, isCapped }) {
    const signal = id === abort?.target ? controller.signal : undefined;
    const options = { signal, priority };
    if (kind === "generator") options.channel = async () => void events.push(`${id} yields`);
    const call =
      kind === "send"
        ? channel(id, { signal })
        : (isCapped ? capped : pool).run(kind === "run" ? plain : yielding, yields, options);
    const succeed = () => {
      events.push(`${id} ends`);
      if (id === abort?.by) controller.abort();
      return startAll(id);
    };
    return call.then(succeed, () => events.push(`${id} is aborted`));
  }
  await startAll(-1);
  return events.join();
}

/** Every list of events that the rules of pools and channels allow. */
function modelOrders({ threads, cap, abort, calls }) {
  const enqueue = (queue, call) => {
    const index = queue.findIndex(({ priority }) => priority < call.priority);
    queue.splice(index < 0 ? queue.length : index, 0, call);
  };
  const fill = (state) => {
    const { running, queued, capQueued } = state;
    const fillThreads = () => running.push(...queued.splice(0, threads - running.length));
    fillThreads();
    const inCap = () => [...running, ...queued].filter(({ isCapped }) => isCapped).length + state.leavingCap;
    while (capQueued.length > 0 && inCap() < cap) {
      enqueue(queued, capQueued.shift());
      fillThreads();
    }
  };
  const remove = (list, id) => {
    const index = list.findIndex((call) => call.id === id);
    return index >= 0 && list.splice(index, 1);
  };
  const startAll = (state, after) => {
    let isRejected = false;
    for (const call of calls.filter((each) => each.after === after)) {
      if (state.hasAborted && call.id === abort.target) isRejected = true;
      else if (call.kind === "send") state.sends.push({ ...call });
      else if (!call.isCapped) enqueue(state.queued, { ...call });
      else enqueue(state.capQueued, { ...call });
      fill(state);
    }
    return isRejected;
  };
  const pick = (state, id) => {
    const call = [...state.running, ...state.sends].find((each) => each.id === id);
    const isAborted = state.hasAborted && id === abort.target;
    if (!isAborted && call.kind === "generator" && call.yields-- > 0)
      return state.events.push(`${id} yields`);
    if (!remove(state.running, id)) remove(state.sends, id);
    fill(state);
    state.events.push(`${id} ${isAborted ? "is aborted" : "ends"}`);
    if (isAborted) return;
    let isRejected = false;
    if (id === abort?.by) {
      state.hasAborted = true;
      // A cap hears that the pool has rejected a run only after the caller has gone on.
      state.leavingCap = state.queued.filter((each) => each.id === abort.target && each.isCapped).length;
      isRejected = [state.queued, state.capQueued, state.sends].some((list) => remove(list, abort.target));
    }
    isRejected = startAll(state, id) || isRejected;
    state.leavingCap = 0;
    fill(state);
    if (isRejected) state.events.push(`${abort.target} is aborted`);
  };
  const ordersFrom = (state) => {
    const ready = [...state.running, ...state.sends];
    if (ready.length === 0) return [state.events.join()];
    return ready.flatMap(({ id }) => {
      const next = structuredClone(state);
      pick(next, id);
      return ordersFrom(next);
    });
  };
  const first = {
    running: [],
    queued: [],
    capQueued: [],
    sends: [],
    events: [],
    hasAborted: false,
    leavingCap: 0,
  };
  startAll(first, -1);
  return ordersFrom(first);
}

test("it tries each order of the model once, and no other", async () => {
  const property = fc.asyncProperty(programs, async (program) => {
    const expected = modelOrders(program);
    const tried = [];
    const summary = await checkAllOrders(
      async (resources) => void tried.push(await eventsOf(program, resources)),
      {
        threads: program.threads,
        maxOrders: expected.length,
      },
    );
    expect(tried.sort()).toEqual(expected.sort());
    expect(summary).toEqual({ orders: expected.length, exhaustive: true });
  });
  await fc.assert(property, { seed: 33, numRuns: 300 });
});

test("real threads can give each order that it tries", async () => {
  const priorities = [0, 0, 0, 1, 0];
  const orders = [];
  const record = async ({ pool }) => {
    const order = [];
    orders.push(order);
    await Promise.all(
      priorities.map((priority, id) => pool.run(plain, 0, { priority }).then(() => order.push(id))),
    );
  };
  expect(await checkAllOrders(record, { threads: 2 })).toEqual({ orders: 16, exhaustive: true });
  const threads = poolOf({ threads: 2 });
  // By itself the pool hands out waiting runs ahead of time, in an order that is only about theirs.
  const pool = cappedPool(threads, { concurrency: 2 });
  for (const order of orders) {
    const gates = cells(priorities.length);
    const runs = priorities.map((priority, id) => pool.run(gated, { gates, id }, { priority }));
    // A run that had no thread would never end.
    for (const id of order) {
      Atomics.store(gates, id, 1);
      Atomics.notify(gates, id);
      expect(await runs[id]).toBe(id);
    }
  }
});
