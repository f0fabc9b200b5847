import { getEventListeners } from "node:events";
import { join } from "node:path";
import { portChannel, portReceiver, queueChannel, select, sending, trackingChannel } from "allokit";
import { expect, test } from "vitest";
import { folderWith, node, range, rejectionOf, root, scratchRoot, script } from "../helpers.ts";

test("ready queues take turns", async () => {
  const queues = range(3).map(() => queueChannel());
  for (const queue of queues) for (const message of range(2)) await queue(message);
  const picks = [];
  for (const _ of range(6)) picks.push(Object.values(await select(queues)).join(":"));
  expect(picks).toEqual(["0:0", "1:0", "2:0", "0:1", "1:1", "2:1"]);
});

test("cases that share a queue take turns with each other and with the rest", async () => {
  const [shared, other] = range(2).map(() => queueChannel());
  const picks = [];
  for (const _ of range(6))
    picks.push((await select([sending(shared, "a"), sending(other, "b"), sending(shared, "c")])).index);
  for (const _ of range(4)) picks.push(Object.values(await select([shared, shared])).join(""));
  expect(picks).toEqual([0, 1, 2, 0, 1, 2, "0a", "1c", "0a", "1c"]);
});

test.each([1, 6])("cases that share a full queue take turns too, with %i waiting at once", async (atOnce) => {
  const queue = queueChannel({ capacity: 0 });
  const picks = [];
  for (const _ of range(6 / atOnce)) {
    const selects = range(atOnce).map(() => select(range(3).map((message) => sending(queue, message))));
    for (const selecting of selects) picks.push(`${await queue.receive()}${(await selecting).index}`);
  }
  expect(picks).toEqual(["00", "11", "22", "00", "11", "22"]);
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

test("a select never meets itself, and does not stand in the way of others", async () => {
  const queue = queueChannel({ capacity: 0 });
  const cases = [sending(queue, "mine"), queue];
  const sends = select(cases);
  expect([queue.tryReceive(), await sends]).toEqual([{ value: "mine" }, { index: 0, value: undefined }]);
  const receives = select(cases);
  expect([queue.trySend("theirs"), await receives]).toEqual([true, { index: 1, value: "theirs" }]);
  expect([queue.tryReceive(), queue.trySend("nobody waits")]).toEqual([undefined, false]);
});

test("sends and receives that are ready take turns", async () => {
  const [from, to] = range(2).map(() => queueChannel());
  for (const message of range(3)) await from(message);
  const picks = [];
  for (const _ of range(6)) picks.push((await select([sending(to, undefined), from])).index);
  expect([picks, to.size(), to.tryReceive()]).toEqual([[0, 1, 0, 1, 0, 1], 3, { value: undefined }]);
});

test("a message from a port withdraws the select's send", async () => {
  const { port1, port2 } = new MessageChannel();
  const queue = queueChannel({ capacity: 0 });
  const selecting = select([sending(queue, "unsent"), portReceiver(port2)]);
  await using send = portChannel(port1);
  await send("over");
  expect([await selecting, queue.tryReceive()]).toEqual([{ index: 1, value: "over" }, undefined]);
});

test("only a queue itself can be sent to in a select", () => {
  expect(() => sending(trackingChannel(queueChannel()), 1)).toThrow(/must be a queueChannel itself/);
});

test("the index narrows the value, a wrong message does not compile, and a fake needs no new method", async () => {
  const source = `import { type QueueChannel, queueChannel, select, sending } from "allokit";
const [numbers, words] = [queueChannel<number>(), queueChannel<string>()];
const chosen = await select([numbers, sending(words, "a")]);
export const value: [number] | [undefined, 1] = chosen.index === 0 ? [chosen.value] : [chosen.value, chosen.index];
export const next: { value: number } | undefined = numbers.tryReceive();
// @ts-expect-error
sending(numbers, "a");
// @ts-expect-error
export const added: keyof QueueChannel = "trySend";`;
  const config = {
    extends: "../../tsconfig.json",
    compilerOptions: { rootDir: ".", noEmit: true, declaration: false, emitDeclarationOnly: false },
    include: ["*.ts"],
  };
  const cwd = folderWith({ "user.ts": source, "tsconfig.json": JSON.stringify(config) }, scratchRoot);
  const result = await node([join(root, "node_modules/typescript/bin/tsc")], { cwd });
  expect(result).toEqual({ code: 0, stdout: "", stderr: "" });
});
