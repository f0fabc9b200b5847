// Test environments replace globals that the library uses.
import { expect, test } from "vitest";
import { script, vitestOn } from "../helpers.ts";

// In two parts, or vitest would apply it to this file.
const DIRECTIVE = ["@vitest", "environment"].join("-");

test("under happy-dom, every call takes its signals, and the contracts pass", async () => {
  const { output, tests } = await vitestOn({
    "user.test.ts": `// ${DIRECTIVE} happy-dom
import { MessageChannel } from "node:worker_threads";
import * as allokit from "allokit";
import { allocatorContract, channelContract, poolContract, poolContractTasks } from "allokit/testing";
import { expect, test } from "vitest";

const echo = poolContractTasks.find(({ name }) => name.endsWith("echo"));
const wrapPool = (pool) => allokit.arenaPool(allokit.cappedPool(allokit.trackingPool(pool), { concurrency: 2 }));
const wrapChannel = (send) =>
  allokit.arenaChannel(allokit.cappedChannel(allokit.trackingChannel(send), { concurrency: 1 }));

function overQueue(deliver) {
  const queue = allokit.queueChannel();
  void (async () => { for await (const message of queue) deliver(message); })();
  return wrapChannel(queue);
}

for (const [subject, checks] of Object.entries({
  arena: allocatorContract(() => allokit.arenaAllocator(allokit.heapAllocator())),
  inline: poolContract(() => wrapPool(allokit.inlinePool())),
  threads: poolContract(() => allokit.workerPool({ threads: 1 })),
  processes: poolContract(() => allokit.processPool({ processes: 1 }), { sharedMemory: false }),
  queue: channelContract(overQueue),
})) for (const { name, run } of checks) test(subject + ": " + name, run);

test("an abort ends each kind of wait", async () => {
  const controller = new AbortController();
  const { signal } = controller;
  expect(() => process.getBuiltinModule("events").setMaxListeners(1, signal)).toThrow(TypeError);
  const { port1, port2 } = new MessageChannel();
  const memory = allokit.cappedAllocator(allokit.heapAllocator(), { maxBytes: 8 });
  memory.alloc(Uint8Array, 8);
  const waits = [
    allokit.queueChannel().receive({ signal }),
    allokit.queueChannel({ capacity: 0 })("message", { signal }),
    allokit.select([allokit.queueChannel()], { signal }),
    allokit.portReceiver(port2).receive({ signal }),
    allokit.parallelMap(allokit.inlinePool(), echo, [1, 2], { signal }),
    memory.reserve(8, { signal }),
  ];
  controller.abort("the reason");
  expect(await Promise.all(waits.map((wait) => wait.catch(String)))).toEqual(waits.map(() => "the reason"));
  port1.close();
});
`,
  });
  expect(new Set(Object.values(tests).map(({ status }) => status)), output).toEqual(new Set(["passed"]));
});

const FAKES = {
  // A child's pipes are Node's streams, which stand still without the real nextTick.
  sinon: '(await import("@sinonjs/fake-timers")).default.install({ toNotFake: ["nextTick"] }).uninstall',
  "node:test": '(({ timers }) => (timers.enable(), () => timers.reset()))((await import("node:test")).mock)',
};

const PROGRAM = `
  const allokit = await import("allokit");
  const { poolContract, checkAllFailures, checkRetention } = await import("allokit/testing");
  const { budgetBench } = await import("allokit/bench");
  const { echo } = await import("./test/fixtures/tasks.js");
  async function tryAll() {
    for (const create of [allokit.inlinePool, allokit.workerPool, allokit.processPool]) {
      const pool = create();
      const sharedMemory = create !== allokit.processPool;
      for (const { run } of poolContract(() => allokit.arenaPool(pool), { sharedMemory })) await run();
      await pool.run(echo, 1, { maxMemoryBytes: "64 MiB" });
      await pool.dispose();
    }
    const { port1, port2 } = new MessageChannel();
    const [send, receiver] = [allokit.portChannel(port1), allokit.portReceiver(port2)];
    await Promise.all([send("message"), receiver.receive()]);
    await Promise.all([send.dispose(), receiver.dispose()]);
    await checkAllFailures(({ pool }) => pool.run(echo, 1));
    await checkRetention(() => {});
    await budgetBench({ time: 5 }).add("case", () => {}).run();
  }`;

test.each(Object.entries(FAKES))(
  "fake timers of %s, installed before the import, stop nothing, then or once they are gone",
  async (_, install) => {
    const source = `const uninstall = ${install}; ${PROGRAM}
      await tryAll();
      uninstall();
      await tryAll();
      console.log("finished");`;
    expect(await script(source, ["--no-warnings"])).toEqual({ code: 0, stdout: "finished\n", stderr: "" });
  },
);

test("nor do vitest's", async () => {
  const { output, tests } = await vitestOn({
    "user.test.ts": `import { test, vi } from "vitest";
      vi.useFakeTimers();
      ${PROGRAM.replace("./test", "../../test")}
      test("all", { timeout: 20_000 }, tryAll);`,
  });
  expect(tests.all?.status, output).toBe("passed");
});
