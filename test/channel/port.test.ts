import { once } from "node:events";
import { portChannel, portReceiver } from "allokit";
import { expect, test } from "vitest";
import { flood, receiveAll, sendAll } from "../fixtures/port-tasks.js";
import { range, rejectionOf, script } from "../helpers.ts";
import { cells, poolOf, until } from "../workers/pools.ts";
import { drain } from "./transports.ts";

/** Starts `task` on a real thread with one end of a new port, and returns the other. */
function connect(task, input) {
  const { port1, port2 } = new MessageChannel();
  const outcome = poolOf()
    .run(task, { ...input, port: port2 }, { transfer: [port2] })
    .catch((error) => error.code);
  return { port: port1, outcome };
}

function pair(options) {
  const { port1, port2 } = new MessageChannel();
  return [portChannel(port1, options), portReceiver(port2)];
}

const mixed = (count) =>
  range(count).map(
    (index) =>
      [index, `é${index}`, undefined, { index }, new Date(index), "x".repeat(index % 300)][index % 6],
  );

test.each([1, 7, 1024])(
  "with capacity %d, messages of every size cross a thread in order",
  async (capacity) => {
    const messages = mixed(6000);
    expect(await drain(portReceiver(connect(sendAll, { messages, capacity }).port))).toEqual(messages);
  },
);

test("a fast sender is never more than capacity ahead of a slow receiver", async () => {
  const cell = cells(2);
  const receiver = portReceiver(connect(sendAll, { messages: mixed(40), capacity: 5, cell }).port);
  for (const received of range(35)) {
    await until(() => Atomics.load(cell, 0) >= received + 5);
    expect(Atomics.load(cell, 0)).toBe(received + 5);
    await receiver.receive();
  }
  await drain(receiver);
});

test("a message arrives while its sender is blocked", async () => {
  const cell = cells(2);
  const receiver = portReceiver(connect(sendAll, { messages: [1, 2], cell, end: "block" }).port);
  expect([await receiver.receive(), await receiver.receive()]).toEqual([1, 2]);
  Atomics.store(cell, 1, 1);
  Atomics.notify(cell, 1);
});

test.each([true, false])(
  "when the sender's thread dies, all that it sent arrives and iteration ends (late receiver: %j)",
  async (isLate) => {
    const { port, outcome } = connect(sendAll, { messages: mixed(100), end: "exit" });
    if (isLate) await outcome;
    expect([await drain(portReceiver(port)), await outcome]).toEqual([mixed(100), "ERR_WORKER_CRASHED"]);
  },
);

test("when the receiver's thread dies, waiting and later sends reject", async () => {
  const send = portChannel(connect(receiveAll, { dieAfter: 3 }).port, { capacity: 2 });
  const outcomes = await Promise.all(range(10).map((index) => send(index).catch((error) => error.code)));
  expect(outcomes.slice(5)).toEqual(new Array(5).fill("ERR_CHANNEL_CLOSED"));
  expect((await rejectionOf(send(0))).code).toBe("ERR_CHANNEL_CLOSED");
});

test("a receiver that closes ends the sender, and can still drain", async () => {
  const [send, receiver] = pair({ capacity: 6 });
  for (const message of mixed(6)) await send(message);
  const waiting = rejectionOf(send("waits"));
  await receiver.dispose();
  expect([await drain(receiver), (await waiting).code]).toEqual([mixed(6), "ERR_CHANNEL_CLOSED"]);
});

test("a send that races with the receiver's close is received or rejected, never lost", async () => {
  const pool = poolOf({ threads: 1 });
  for (const last of range(100)) {
    const { port1, port2 } = new MessageChannel();
    const receiver = portReceiver(port1);
    const sent = pool.run(flood, port2, { transfer: [port2] });
    let received = 0;
    for await (const _ of receiver) if (received++ === last) receiver.close();
    expect(received).toBe(await sent);
  }
});

test("a send whose getter closes the port rejects", async () => {
  const [send] = pair();
  const message = {
    get closes() {
      return send.close();
    },
  };
  expect((await rejectionOf(send(message))).code).toBe("ERR_CHANNEL_CLOSED");
});

test("a port that was closed beforehand hangs nobody", async () => {
  const { port1, port2 } = new MessageChannel();
  port1.close();
  await Promise.all([once(port1, "close"), once(port2, "close")]);
  expect([await drain(portReceiver(port2)), (await rejectionOf(portChannel(port1)(1))).code]).toEqual([
    [],
    "ERR_CHANNEL_CLOSED",
  ]);
});

test("a message is copied by the time its send settles, and a block as its own bytes", async () => {
  const [send, receiver] = pair();
  const [small, block] = [{ n: 1 }, Buffer.alloc(4096, 1).subarray(8, 10)];
  for (const message of [small, block, small]) await send(message);
  small.n = block[0] = 2;
  send.close();
  const [first, bytes, second] = await drain(receiver);
  expect([first, bytes, bytes.buffer.byteLength, first === second]).toStrictEqual([
    { n: 1 },
    Buffer.of(1, 1),
    2,
    false,
  ]);
});

test("an uncloneable or aborted message fails alone, waiting or not", async () => {
  const [send, receiver] = pair({ capacity: 1 });
  const controller = new AbortController();
  const sends = [send(Symbol()), send(1), send(() => {}), send(2, { signal: controller.signal }), send(3)];
  const outcomes = Promise.all(sends.map((sending) => sending.catch((error) => error.cause?.name ?? error)));
  controller.abort("stop");
  expect([await receiver.receive(), await receiver.receive()]).toEqual([1, 3]);
  expect(await outcomes).toEqual(["DataCloneError", undefined, "DataCloneError", "stop", undefined]);
});

test("a send from within a message's getter arrives after that message", async () => {
  const [send, receiver] = pair();
  const inner = [];
  await send({
    get outer() {
      inner.push(send({ inner: 2 }));
      return 1;
    },
  });
  await Promise.all(inner);
  send.close();
  expect(await drain(receiver)).toEqual([{ outer: 1 }, { inner: 2 }]);
});

test("misuse of a port is named", async () => {
  const { port1, port2 } = new MessageChannel();
  const receiver = portReceiver(port2);
  expect(() => portChannel(port2)).toThrow(/in use/);
  expect(() => portChannel({})).toThrow(/must be a MessagePort/);
  for (const capacity of [0, 2 ** 21]) expect(() => portChannel(port1, { capacity })).toThrow(RangeError);
  port1.postMessage("bare");
  await expect(drain(receiver)).rejects.toThrow(/did not come from portChannel/);
});

test("a port keeps the process alive only while someone waits on it", async () => {
  const result = await script(`
    import { portChannel, portReceiver } from "allokit";
    const { port1, port2 } = new MessageChannel();
    const [send, receiver] = [portChannel(port1, { capacity: 1 }), portReceiver(port2)];
    setTimeout(() => send("late"), 100).unref();
    console.log(await receiver.receive());
    await receiver.receive({ signal: AbortSignal.timeout(10) }).catch(() => {});
    await send("fills it");
    await send("waits", { signal: AbortSignal.timeout(10) }).catch(() => {});`);
  expect(result).toEqual({ code: 0, stdout: "late\n", stderr: "" });
});
