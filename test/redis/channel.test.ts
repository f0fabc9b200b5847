import { getEventListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { redisChannel, redisReceiver } from "allokit/redis";
import { channelContract } from "allokit/testing";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { range, rejectionOf } from "../helpers.ts";
import { proxyTo } from "./proxy.ts";
import { describeRedis, eventually, owned, unique } from "./redis.ts";

describeRedis("redisChannel and redisReceiver", (redis) => {
  /** A stream of the test's own, and ways to open its ends. */
  function setUp() {
    const stream = unique();
    return {
      stream,
      sender: (options) => owned(redisChannel({ url: redis.url, stream, ...options })),
      receiver: (options) => owned(redisReceiver({ url: redis.url, stream, group: "g", ...options })),
      length: () => redis.client.xlen(stream),
    };
  }

  async function take(receiver, count) {
    const messages = [];
    while (messages.length < count) messages.push(await receiver.receive());
    return messages;
  }

  describe("the contract", () => {
    const create = async (deliver) => {
      const { sender, receiver } = setUp();
      const messages = await receiver();
      void (async () => {
        for await (const message of messages) deliver(message);
      })();
      return sender();
    };
    for (const { name, run } of channelContract(create)) test(name, run);
  });

  test("a burst arrives in order through a small capacity, which the stream never exceeds", async () => {
    const { sender, receiver, length } = setUp();
    const send = await sender({ capacity: 8 });
    const sends = Promise.all(range(500).map((n) => send(n)));
    const arrived = [];
    const lengths = [];
    const messages = await receiver();
    for await (const message of messages) {
      lengths.push(await length());
      if (arrived.push(message) === 500) await messages.acknowledge().then(messages.dispose);
    }
    await sends;
    expect([arrived, Math.max(...lengths), await length()]).toEqual([range(500), 8, 0]);
  });

  test("a send waits until a message is acknowledged, not just received", async () => {
    const { sender, receiver, length } = setUp();
    const [send, messages] = [await sender({ capacity: 1 }), await receiver()];
    await send("first");
    const second = send("second");
    expect(await messages.receive()).toBe("first");
    expect(await Promise.race([second, sleep(250, "waiting")])).toBe("waiting");
    expect(await messages.receive()).toBe("second");
    await second;
    expect(await length()).toBe(1);
  });

  test("a waiting send has copied its message; aborted or disposed, it delivers nothing", async () => {
    const { sender, receiver, length } = setUp();
    const [send, messages] = [await sender({ capacity: 1 }), await receiver()];
    await send("first");
    const controller = new AbortController();
    const aborted = rejectionOf(send("aborted", { signal: controller.signal }));
    const block = Uint8Array.of(1);
    const copied = send(block);
    block[0] = 2;
    controller.abort("enough");
    expect(await aborted).toBe("enough");
    const late = new AbortController();
    const aborting = Object.defineProperty({}, "key", { enumerable: true, get: () => late.abort("late") });
    expect(await rejectionOf(send(aborting, { signal: late.signal }))).toBe("late");
    expect(await take(messages, 2)).toEqual(["first", Uint8Array.of(1)]);
    await copied;
    const disposed = rejectionOf(send("disposed"));
    await send.dispose();
    expect([(await disposed).code, (await rejectionOf(send("late"))).code]).toEqual([
      "ERR_DISPOSED",
      "ERR_DISPOSED",
    ]);
    expect(await length()).toBe(1);
  });

  test("disposal first sends what fits", async () => {
    const { sender, length } = setUp();
    const send = await sender({ capacity: 600 });
    const sends = Promise.allSettled(range(700).map((n) => send(n)));
    await send.dispose();
    expect((await sends).findIndex(({ status }) => status === "rejected")).toBe(600);
    expect(await length()).toBe(600);
  });

  test("a message that cannot be carried is a DeliveryError, and is not sent", async () => {
    const { sender, length } = setUp();
    const send = await sender({ maxPayloadBytes: "1 KiB" });
    for (const [message, cause] of [
      [() => {}, "DataCloneError"],
      [new SharedArrayBuffer(1), "DataCloneError"],
      ["x".repeat(1023), "BudgetExceededError"],
    ]) {
      const error = await rejectionOf(send(message));
      expect([error.code, error.cause.name]).toEqual(["ERR_DELIVERY_FAILED", cause]);
    }
    await send("x".repeat(1022));
    expect(await length()).toBe(1);
  });

  test("a message whose loop body threw comes again, first; one acknowledged before a break does not", async () => {
    const { sender, receiver } = setUp();
    const [send, messages] = [await sender(), await receiver()];
    for (const n of range(4)) await send(n);
    const failing = async () => {
      for await (const message of messages) if (message === 1) throw new Error("the body");
    };
    await expect(failing()).rejects.toThrow("the body");
    const seen = [];
    for await (const message of messages) {
      seen.push(message);
      await messages.acknowledge();
      break;
    }
    expect([...seen, await messages.receive()]).toEqual([1, 2]);
  });

  test("two loops on one receiver each answer for their own message", async () => {
    const { stream, sender, receiver } = setUp();
    const [send, messages] = [await sender(), await receiver()];
    for (const n of range(3)) await send(n);
    const [slow, fast] = range(2).map(() => messages[Symbol.asyncIterator]());
    expect([await slow.next(), await fast.next(), await fast.next()].map(({ value }) => value)).toEqual([
      0, 1, 2,
    ]);
    const left = () =>
      redis.client.xrange(stream, "-", "+").then((entries) => entries.map(([, fields]) => fields[3]));
    expect(await left()).toEqual(["0", "2"]);
    const waiting = fast.next();
    await eventually(left).toEqual(["0"]);
    void slow.next();
    await eventually(left).toEqual([]);
    await messages.dispose();
    expect(await waiting).toEqual({ done: true, value: undefined });
  });

  test("disposal hands an unacknowledged message to the next receiver at once, and leaves the group", async () => {
    const { stream, sender, receiver } = setUp();
    const [send, first] = [await sender(), await receiver({ consumer: "first" })];
    for (const n of range(3)) await send(n);
    await take(first, 2);
    await first.dispose();
    await expect(first.receive()).rejects.toMatchObject({ code: "ERR_CHANNEL_CLOSED" });
    expect(await take(await receiver(), 2)).toEqual([1, 2]);
    expect((await redis.client.xinfo("CONSUMERS", stream, "g")).flat()).not.toContain("first");
  });

  test("an aborted receive consumes nothing, whether it was waiting or under way", async () => {
    const { sender, receiver } = setUp();
    const [send, messages, other] = [await sender(), await receiver(), await receiver()];
    await expect(messages.receive({ signal: AbortSignal.timeout(30) })).rejects.toMatchObject({
      name: "TimeoutError",
    });
    await send("a");
    expect(await messages.receive()).toBe("a");
    await send("b");
    const controller = new AbortController();
    const rejection = rejectionOf(messages.receive({ signal: controller.signal }));
    controller.abort("enough");
    expect([await rejection, getEventListeners(controller.signal, "abort")]).toEqual(["enough", []]);
    expect(await other.receive({ signal: AbortSignal.timeout(5000) })).toBe("b");
  });

  test("a live receiver keeps its message for longer than the lease", async () => {
    const { sender, receiver } = setUp();
    const [send, slow, other] = [
      await sender(),
      await receiver({ leaseMs: 1000 }),
      await receiver({ leaseMs: 1000 }),
    ];
    await send("slow work");
    await slow.receive();
    await expect(other.receive({ signal: AbortSignal.timeout(1800) })).rejects.toMatchObject({
      name: "TimeoutError",
    });
  });

  test("each group gets every message, and the slowest holds the stream until it is destroyed", async () => {
    const { stream, sender, receiver, length } = setUp();
    const [send, fast, slow] = [
      await sender(),
      await receiver({ leaseMs: 200 }),
      await receiver({ group: "slow" }),
    ];
    for (const n of range(12)) await send(n);
    expect(await take(fast, 12)).toEqual(range(12));
    await fast.acknowledge();
    expect(await length()).toBe(12);
    expect(await take(slow, 3)).toEqual([0, 1, 2]);
    expect(await length()).toBe(10);
    const late = await receiver({ group: "late" });
    expect(await late.receive()).toBe(2);
    await Promise.all([slow.dispose(), late.dispose()]);
    for (const group of ["slow", "late"]) await redis.client.xgroup("DESTROY", stream, group);
    await eventually(length).toBe(0);
  });

  test("entries that cannot be decoded are reported and set aside, whole, and block nothing", async () => {
    const { stream, sender, receiver, length } = setUp();
    const errors = [];
    const bad = [
      [["other", Buffer.of(0xff, 0)], /did not write it/],
      [["v", "2", "message", "1"], /format version 2.*Upgrade allokit/],
      [["v", "1", "message", "{"], /JSON/],
      [["v", "1", "message", '["Function","x"]'], /a known tag/],
      [["v", "1"], /expected a value/],
      [range(10_000).map(String), /did not write it/],
    ];
    const ids = [];
    for (const [fields] of bad) ids.push(await redis.client.xadd(stream, "*", ...fields));
    await (await sender())("good");
    expect(await (await receiver({ onError: (error) => errors.push(error) })).receive()).toBe("good");
    expect(errors.map(({ message }) => message)).toEqual(bad.map(([, why]) => expect.stringMatching(why)));
    expect(errors[0]).toMatchObject({
      code: "ERR_DELIVERY_FAILED",
      message: expect.stringContaining(ids[0]),
    });
    const aside = await redis.client.xrangeBuffer(`${stream}:undecodable`, "-", "+");
    expect(aside.map(([, fields]) => String(fields[1]))).toEqual(ids);
    expect([aside[0][1].at(-1), await length()]).toEqual([Buffer.of(0xff, 0), 1]);
  });

  test("without onError, the report is a process warning", async () => {
    const { stream, receiver } = setUp();
    await redis.client.xadd(stream, "*", "other", "program");
    const warning = new Promise((resolve) => {
      const spy = vi.spyOn(process, "emitWarning").mockImplementation(resolve);
      onTestFinished(() => spy.mockRestore());
    });
    (await receiver()).receive().catch(() => {});
    expect((await warning).message).toMatch(/cannot be decoded/);
  });

  test("a message whose delivery was lost with its connection still comes first", async () => {
    const { stream, sender, receiver } = setUp();
    const proxy = await proxyTo(redis);
    const [send, messages] = [await sender(), await receiver({ url: proxy.url })];
    for (const n of range(2)) await send(n);
    proxy.mute = /eval/;
    const taking = take(messages, 2);
    await eventually(async () => (await redis.client.xpending(stream, "g"))[0]).toBe(1);
    proxy.mute = undefined;
    proxy.cut();
    expect(await taking).toEqual([0, 1]);
  });

  test("a long outage fails sends and receives; a failed send is not made later, and both ends recover", async () => {
    const { sender, receiver } = setUp();
    const proxy = await proxyTo(redis);
    const options = { url: proxy.url, outageMs: 200 };
    const [send, messages] = [await sender(options), await receiver(options)];
    proxy.isRefusing = true;
    proxy.cut();
    for (const error of await Promise.all([messages.receive(), send("failed")].map(rejectionOf))) {
      expect(error).toMatchObject({
        code: "ERR_DELIVERY_FAILED",
        message: expect.stringMatching(/out of reach/),
      });
    }
    proxy.isRefusing = false;
    await eventually(() => send("later")).toBeUndefined();
    await eventually(() => messages.receive()).toBe("later");
  });

  test("a receiver carries on when its stream, or an entry that it gave back, is deleted", async () => {
    const { stream, sender, receiver } = setUp();
    const [send, messages] = [await sender(), await receiver()];
    await send("deleted");
    for await (const _ of messages) break;
    await redis.client.xtrim(stream, "MAXLEN", 0);
    await send("next");
    expect(await messages.receive()).toBe("next");
    await redis.client.del(stream);
    await send("again");
    expect(await messages.receive()).toBe("again");
  });
});
