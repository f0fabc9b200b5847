import { getEventListeners } from "node:events";
import { portChannel, portReceiver, queueChannel, select } from "allokit";
import { expect, test } from "vitest";
import { range, rejectionOf, script } from "../helpers.ts";

test("ready queues take turns", async () => {
  const queues = range(3).map(() => queueChannel());
  for (const queue of queues) for (const message of range(2)) await queue(message);
  const picks = [];
  for (const _ of range(6)) picks.push(Object.values(await select(queues)).join(":"));
  expect(picks).toEqual(["0:0", "1:0", "2:0", "0:1", "1:1", "2:1"]);
});

test("a waiting select consumes exactly one message, and none once it is aborted", async () => {
  const [first, second] = range(2).map(() => queueChannel());
  const controller = new AbortController();
  const { signal } = controller;
  const aborted = rejectionOf(select([first, second], { signal }));
  controller.abort("stop");
  const live = new AbortController().signal;
  const selecting = select([first, second, second], { signal: live });
  second(undefined);
  first("stays");
  second("stays");
  expect([await aborted, await selecting]).toEqual(["stop", { index: 1, value: undefined }]);
  expect([first.size(), second.size(), getEventListeners(live, "abort")]).toEqual([1, 1, []]);
});

test("closed queues are drained, then skipped, until all are closed", async () => {
  const [first, second] = range(2).map(() => queueChannel());
  await first("last");
  first.close("broken");
  expect(await select([first, second])).toEqual({ index: 0, value: "last" });
  const selecting = [select([first, second]), rejectionOf(select([first, second]))];
  second("open");
  second.close();
  expect(await Promise.all(selecting)).toMatchObject([
    { index: 1, value: "open" },
    { code: "ERR_CHANNEL_CLOSED", cause: "broken" },
  ]);
  expect((await rejectionOf(select([second]))).code).toBe("ERR_CHANNEL_CLOSED");
});

test("a port receiver can be selected too", async () => {
  const { port1, port2 } = new MessageChannel();
  const selecting = select([queueChannel(), portReceiver(port2)]);
  await using send = portChannel(port1);
  await send("over");
  expect(await selecting).toEqual({ index: 1, value: "over" });
});

test("what cannot be selected is refused", async () => {
  await expect(select([queueChannel(), { receive() {} }])).rejects.toThrow(/receivers\[1\] must be/);
  await expect(select([])).rejects.toThrow(/is empty/);
});

test("a million selects on a quiet and a busy queue keep memory flat, and lose nothing", async () => {
  const { stdout } = await script(
    `
    import { queueChannel, select } from "allokit";
    const [quiet, busy] = [queueChannel(), queueChannel()];
    const heap = () => (gc(), process.memoryUsage().heapUsed);
    const before = heap();
    const counts = [0, 0];
    for (let turn = 0; turn < 1e6; turn++) {
      const selecting = select([quiet, busy]);
      (turn % 100_000 === 0 ? quiet : busy)(turn);
      counts[(await selecting).index]++;
    }
    console.log(counts, heap() - before < 2e6, quiet.size());`,
    ["--expose-gc"],
  );
  expect(stdout).toBe("[ 10, 999990 ] true 0\n");
});
