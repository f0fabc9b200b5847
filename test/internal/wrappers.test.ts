// Pools and channels share their tracking, capping and arena behaviour, so both run the same tests.
import { AsyncLocalStorage } from "node:async_hooks";
import { getEventListeners } from "node:events";
import { arenaChannel, arenaPool, cappedChannel, cappedPool, trackingChannel, trackingPool } from "allokit";
import { failingChannel, failingPool } from "allokit/testing";
import { describe, expect, test, vi } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { deferred, nextTurn, range, rejectionOf, script, thrownBy } from "../helpers.ts";

const POOL = {
  kind: "run",
  attempts: "tasks",
  maxCalls: "maxTasks",
  failure: "ERR_WORKER_CRASHED",
  tracking: trackingPool,
  capped: cappedPool,
  arena: arenaPool,
  failing: failingPool,
  from: (fn) => ({ concurrency: 2, run: (_task, value, options) => fn(value, options) }),
  call: (pool, value, options) => pool.run(echo, value, options),
};
const CHANNEL = {
  kind: "send",
  attempts: "messages",
  maxCalls: "maxMessages",
  failure: "ERR_DELIVERY_FAILED",
  tracking: trackingChannel,
  capped: cappedChannel,
  arena: arenaChannel,
  failing: failingChannel,
  from: (fn) => fn,
  call: (channel, value, options) => channel(value, options),
};

describe.each([POOL, CHANNEL])(
  "$kind",
  ({ kind, attempts, maxCalls, failure, tracking, capped, arena, failing, from, call }) => {
    /** A hand-written parent whose calls the test settles. */
    function manual() {
      const calls = [];
      const parent = from((value, options) => {
        calls.push({ value, signal: options?.signal, ...deferred() });
        return calls.at(-1).promise;
      });
      return { calls, parent, values: () => calls.map(({ value }) => value) };
    }

    test("tracking counts attempts, and a leak is a call that has not settled", async () => {
      const { calls, parent } = manual();
      const tracker = tracking(parent, { stacks: true, name: "jobs" });
      const promises = range(3).map((value) => call(tracker, value));
      calls[0].resolve();
      calls[1].reject(new Error("no"));
      await Promise.allSettled(promises.slice(0, 2));
      expect(tracker.stats()).toEqual({ [attempts]: 3, failed: 1, pending: 1, peakPending: 3 });
      expect(tracker.leaks()).toEqual([
        {
          kind,
          task: kind === "run" ? "echo" : undefined,
          stack: expect.stringMatching(/^.*wrappers.test.ts/),
        },
      ]);
      expect(thrownBy(() => tracker.assertNoLeaks()).message).toMatch(`1 ${kind} of "jobs" has not settled`);
      expect((await rejectionOf(tracker[Symbol.asyncDispose]())).code).toBe("ERR_LEAK");
      await tracker.dispose();
      expect((await rejectionOf(call(tracker, 4))).code).toBe("ERR_DISPOSED");
    });

    test("a parent that throws or returns no promise is put right, and frees its place", async () => {
      const parent = from((value) => (value ? JSON.parse("{") : undefined));
      for (const wrapper of [
        tracking(parent),
        capped(parent, { concurrency: 1 }),
        arena(parent),
        failing(parent, { failAt: 9 }),
      ]) {
        await expect(call(wrapper, 1)).rejects.toThrow(SyntaxError);
        await expect(call(wrapper, 0)).resolves.toBeUndefined();
        await expect(call(wrapper, 0, { singal: 1 })).rejects.toThrow(/no option "singal"/);
        await expect(call(wrapper, 0, new AbortController().signal)).rejects.toThrow(/as \{ signal \}/);
      }
    });

    test("a cap admits in order, and refuses past maxQueued at the caller's line", async () => {
      const { calls, parent, values } = manual();
      const cap = capped(parent, { name: "share", concurrency: 2, maxQueued: 2 });
      const promises = range(4).map((value) => call(cap, value));
      const error = await rejectionOf(call(cap, "refused"));
      expect(error).toMatchObject({
        code: "ERR_BUDGET_EXCEEDED",
        budget: "share",
        limit: 2,
        used: 2,
        requested: 1,
      });
      expect([error.stack.split("\n")[1], values()]).toEqual([
        expect.stringContaining("wrappers.test.ts"),
        [0, 1],
      ]);
      calls[1].resolve();
      await promises[1];
      call(cap, 4);
      expect(values()).toEqual([0, 1, 2]);
    });

    test("a refusal or an abort while waiting uses up nothing", async () => {
      const { calls, parent, values } = manual();
      const cap = capped(parent, { concurrency: 1, maxQueued: 1, [maxCalls]: 2 });
      const controller = new AbortController();
      const first = call(cap, "first");
      const aborted = rejectionOf(call(cap, "aborted", { signal: controller.signal }));
      await rejectionOf(call(cap, "refused"));
      controller.abort("why");
      expect([await aborted, getEventListeners(controller.signal, "abort")]).toEqual(["why", []]);
      call(cap, "second");
      calls[0].resolve();
      await first;
      expect(await rejectionOf(call(cap, "third"))).toMatchObject({ limit: 2, used: 2 });
      expect(values()).toEqual(["first", "second"]);
    });

    test("a call that waited reaches the parent in its own AsyncLocalStorage context", async () => {
      const storage = new AsyncLocalStorage();
      const seen = [];
      const cap = capped(
        from(async () => seen.push(storage.getStore())),
        { concurrency: 1 },
      );
      await Promise.all(range(3).map((id) => storage.run(id, () => call(cap, id))));
      expect(seen).toEqual([0, 1, 2]);
    });

    test("join waits for calls that are added meanwhile", async () => {
      const done = [];
      const scope = arena(from((value) => nextTurn().then(() => done.push(value))));
      call(scope, 1).then(() => call(scope, 2));
      await Promise.all([scope.join(), scope.join()]);
      expect(done).toEqual([1, 2]);
    });

    test("on a failure, join cancels the others, waits for them, rethrows and leaves the arena usable", async () => {
      const { calls, parent, values } = manual();
      const scope = arena(parent);
      for (const value of range(3))
        call(scope, value, value === 2 ? { signal: new AbortController().signal } : undefined);
      const joined = vi.fn();
      const joining = rejectionOf(scope.join()).then(joined);
      calls[0].reject("first");
      await nextTurn();
      expect(calls.slice(1).map(({ signal }) => signal.reason.code)).toEqual([
        "ERR_DISPOSED",
        "ERR_DISPOSED",
      ]);
      expect((await rejectionOf(call(scope, "late"))).cause).toBe("first");
      calls[1].reject(calls[1].signal.reason);
      await nextTurn();
      expect(joined).not.toHaveBeenCalled();
      calls[2].reject("second");
      await joining;
      expect(joined).toHaveBeenCalledWith("first");
      call(scope, "again");
      expect([values().at(-1), calls[3].signal.aborted]).toEqual(["again", false]);
    });

    test.each(["reset", "dispose"])(
      "%s cancels what is unfinished and waits until it has stopped",
      async (method) => {
        const { calls, parent } = manual();
        const scope = arena(parent);
        const cancelled = call(scope, 1);
        const ended = vi.fn();
        const endings = [scope[method]().then(ended), scope[method]().then(ended)];
        const later = call(scope, 2).catch((error) => error.code);
        await nextTurn();
        expect([calls[0].signal.aborted, ended.mock.calls.length]).toEqual([true, 0]);
        calls[0].reject(new DOMException("wrapped", "AbortError"));
        await Promise.all(endings);
        expect((await rejectionOf(cancelled)).code).toBe("ERR_DISPOSED");
        calls[1]?.resolve();
        expect(await later).toBe(method === "reset" ? undefined : "ERR_DISPOSED");
      },
    );

    test("a caller's abort passes through an arena, and touches only its own call", async () => {
      const { calls, parent } = manual();
      const scope = arena(parent);
      const controller = new AbortController();
      call(scope, 0, { signal: controller.signal });
      call(scope, 1);
      controller.abort("mine");
      expect(calls.map(({ signal }) => signal.reason)).toEqual(["mine", undefined]);
    });

    test("a failing wrapper fails from failAt on, without reaching its parent", async () => {
      const parent = vi.fn(async () => {});
      const wrapper = failing(from(parent), { failAt: 1 });
      const codes = await Promise.all(
        range(3).map((value) => call(wrapper, value).catch((error) => error.code)),
      );
      expect([codes, parent.mock.calls.length]).toEqual([[undefined, failure, failure], 1]);
    });
  },
);

test("an arena's cancellations raise no unhandled rejection, and no wrapper swallows any other", async () => {
  const { stdout } = await script(`
    import { setTimeout as sleep } from "node:timers/promises";
    import { arenaChannel, cappedChannel, trackingChannel } from "allokit";
    process.on("unhandledRejection", (error) => console.log(error.message));
    const parent = (message, options) => message === "slow" ? sleep(9000, undefined, options) : Promise.reject(new Error(message));
    const scope = arenaChannel(parent);
    scope("slow");
    trackingChannel(scope)("slow");
    arenaChannel(scope)("slow");
    const cap = cappedChannel(scope, { concurrency: 1 });
    cap("slow");
    cap("slow");
    await scope.reset();
    await sleep(0);
    await scope.reset();
    scope("slow");
    scope("in a join");
    await scope.join().catch(() => {});
    scope("during a reset");
    await scope.reset();
    scope("arena");
    await sleep(0);
    trackingChannel(parent)("tracking");
    await sleep(0);
    cappedChannel(parent, { concurrency: 1 })("capped");`);
  expect(stdout).toBe("during a reset\narena\ntracking\ncapped\n");
});
