import { expect, test } from "vitest";
import { script } from "../helpers.ts";

test("no channel keeps the async context of the request that made and first used it", async () => {
  const { stdout, stderr } = await script(
    `
    import { AsyncLocalStorage } from "node:async_hooks";
    import { EventEmitter } from "node:events";
    import { setImmediate } from "node:timers/promises";
    import * as allokit from "allokit";
    const sink = async () => {};
    const { port1 } = new MessageChannel();
    const makers = {
      queue: () => allokit.queueChannel(),
      port: () => allokit.portChannel(port1),
      event: () => allokit.eventChannel(new EventEmitter(), "message"),
      tracking: () => allokit.trackingChannel(sink, { keep: 2, stacks: true }),
      arena: () => allokit.arenaChannel(sink),
      concurrency: () => allokit.cappedChannel(sink, { concurrency: 1 }),
      rate: () => allokit.cappedChannel(sink, { rate: { messages: 1, perMs: 20 } }),
    };
    const storage = new AsyncLocalStorage();
    const channels = [];
    async function request(make) {
      const store = {};
      const sent = storage.run(store, () => {
        const send = channels[channels.push(make()) - 1];
        return Promise.all([send(1), send(2)]);
      });
      // A backlog from elsewhere keeps a rate's timer going.
      for (let count = 0; count < 1000; count++) channels.at(-1)(count);
      await sent;
      return new WeakRef(store);
    }
    const kept = [];
    for (const [name, make] of Object.entries(makers)) {
      const store = await request(make);
      await setImmediate();
      gc();
      if (store.deref()) kept.push(name);
    }
    console.log(channels.length, kept);
    process.exit();`,
    ["--expose-gc"],
  );
  expect(stdout + stderr).toBe("7 []\n");
});
