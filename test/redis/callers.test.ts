// What the callers bring along: signals of any make, and async contexts that must not be kept.
import { Window } from "happy-dom";
import { expect, onTestFinished, test, vi } from "vitest";
import { rejectionOf, script } from "../helpers.ts";
import { allEnds, OPENERS } from "./ends.ts";
import { hangOnce } from "./fixtures/tasks.js";
import { describeRedis, owned, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

describeRedis("what callers bring", (redis) => {
  test("under a DOM for tests, its signals abort runs, sends and receives, and a DOMException crosses", async () => {
    const [window, exception] = [new Window(), new DOMException("no", "NotFoundError")];
    for (const name of ["AbortController", "AbortSignal", "DOMException"]) vi.stubGlobal(name, window[name]);
    onTestFinished(() => {
      vi.unstubAllGlobals();
      return window.happyDOM.close();
    });
    const { pool, send, messages } = await allEnds({ url: redis.url }, unique());
    const full = await owned(OPENERS.redisChannel({ url: redis.url, stream: unique(), capacity: 1 }));
    await full("first");
    const { log, started, hasStopped } = startLog();
    const controller = new AbortController();
    const options = { signal: controller.signal };
    const calls = [pool.run(hangOnce, log, options), full("second", options), messages.receive(options)];
    const rejections = Promise.all(calls.map(rejectionOf));
    await started();
    controller.abort("enough");
    expect([await rejections, hasStopped()]).toEqual([["enough", "enough", "enough"], true]);
    // Node 20 clones it as a plain object.
    await send(exception);
    expect((await messages.receive()).name).toBe(structuredClone(exception).name);
  });

  test("no end keeps, or shows a task, the async context of the request that opened or first used it", async () => {
    const source = `
      import { AsyncLocalStorage } from "node:async_hooks";
      import { setTimeout as sleep } from "node:timers/promises";
      import { defineTask, inlinePool } from "allokit";
      import * as far from "allokit/redis";
      const storage = new AsyncLocalStorage();
      const peek = defineTask("file:///peek.js", "peek", () => typeof storage.getStore());
      const [jobs, news] = [{ url: "${redis.url}", queue: "kept" }, { url: "${redis.url}", stream: "kept" }];
      const [pool, ends, requests] = [inlinePool(), [], []];
      async function inRequest(step) {
        const request = {};
        requests.push(new WeakRef(request));
        return await storage.run(request, step);
      }
      await inRequest(async () => {
        ends.push(
          await far.redisPool(jobs),
          await far.serveTasks({ ...jobs, tasks: [peek], pool }),
          await far.redisChannel({ ...news, capacity: 1 }),
          await far.redisReceiver({ ...news, stream: "empty", group: "g" }),
        );
      });
      const [runs, , send, messages] = ends;
      console.log(await inRequest(() => runs.run(peek)));

      // The loops that a request starts go on for the calls behind it.
      await send("fills it");
      const controller = new AbortController();
      const { signal } = controller;
      await inRequest(() => void Promise.allSettled([send("first", { signal }), messages.receive({ signal })]));
      const later = Promise.allSettled([send("second"), messages.receive()]);
      controller.abort("enough");

      const kept = () => requests.map((request) => request.deref() !== undefined);
      for (let tries = 0; tries < 100 && kept().includes(true); tries++) await sleep(30).then(() => gc());
      console.log(kept().join());
      await Promise.all([...ends.map((end) => end.dispose()), later]);`;
    expect(await script(source, ["--expose-gc"])).toEqual({
      code: 0,
      stdout: "undefined\nfalse,false,false\n",
      stderr: "",
    });
  });
});
