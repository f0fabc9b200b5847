import { cappedChannel, trackingChannel } from "allokit";
import { test } from "allokit/vitest";
import { expect, vi } from "vitest";
import { range, rejectionOf } from "../helpers.ts";

function fakeClock(onTestFinished) {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
}

test("messages() returns the last `keep` that were delivered", async () => {
  const parent = async (message) => message === 3 && Promise.reject(new Error("no"));
  const channels = [undefined, 3, 9].map((keep) => trackingChannel(parent, { keep }));
  for (const channel of channels) for (const message of range(6)) await channel(message).catch(() => {});
  expect(channels.map((channel) => channel.messages())).toEqual([[], [2, 4, 5], [0, 1, 2, 4, 5]]);
});

test("a parent is given no options when the sender gave none", async () => {
  const parent = vi.fn();
  await trackingChannel(cappedChannel(parent, {}))("text");
  expect(parent.mock.calls).toEqual([["text"]]);
});

test.for([
  ["é🙂", 6],
  [new Int32Array(2), 8],
  [{ a: "é" }, 10],
  [null, 4],
])("%j counts as %d bytes", async ([message, bytes], { channel }) => {
  const cap = cappedChannel(channel, { maxBytes: bytes });
  await cap(message);
  expect(await rejectionOf(cap(message))).toMatchObject({ limit: bytes, used: bytes, requested: bytes });
  await cap(undefined);
  expect(channel.messages()).toEqual([message, undefined]);
});

test("sizeOf replaces the default size, and a message that cannot be measured is refused clearly", async ({
  channel,
}) => {
  await expect(cappedChannel(channel, { maxBytes: 9 })(1n)).rejects.toThrow(/pass sizeOf/);
  const cap = cappedChannel(channel, { maxBytes: 9, sizeOf: Number });
  await expect(cap("text")).rejects.toThrow(/sizeOf's result/);
  await expect(cap(10n)).rejects.toThrow("refused a message of 10 B: 0 B of 9 B is used up");
  await cap(9n);
  expect(channel.messages()).toEqual([9n]);
});

test("a rate is a sliding window, and senders wait in order", async ({ onTestFinished }) => {
  fakeClock(onTestFinished);
  const startMs = performance.now();
  const starts = [];
  const cap = cappedChannel(async (message) => starts.push([message, performance.now() - startMs]), {
    rate: { messages: 2, perMs: 100 },
  });
  cap("a");
  await vi.advanceTimersByTimeAsync(60);
  for (const message of "bcde") cap(message);
  await vi.runAllTimersAsync();
  expect(starts).toEqual([
    ["a", 0],
    ["b", 60],
    ["c", 100],
    ["d", 160],
    ["e", 200],
  ]);
});

test("maxQueued bounds those that wait for the rate, and no timer outlives them", async ({
  channel,
  onTestFinished,
}) => {
  fakeClock(onTestFinished);
  const cap = cappedChannel(channel, { rate: { messages: 1, perMs: 60_000 }, maxQueued: 1 });
  const controller = new AbortController();
  await cap(1);
  const waiting = rejectionOf(cap(2, { signal: controller.signal }));
  expect([(await rejectionOf(cap(3))).code, vi.getTimerCount()]).toEqual(["ERR_BUDGET_EXCEEDED", 1]);
  controller.abort();
  expect([(await waiting).name, vi.getTimerCount()]).toEqual(["AbortError", 0]);
});
