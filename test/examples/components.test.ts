import { cappedAllocator, cappedPool, encodeUtf8, trackingPool } from "allokit";
import { checkAllAllocationFailures, checkAllFailures, testingChannel } from "allokit/testing";
import { test } from "allokit/vitest";
import { expect } from "vitest";
import { caesarCiphered, greedyCaesarCiphered } from "../../examples/caesar.ts";
import { listWithTheAnswer } from "../../examples/leak.ts";
import { parallelSum } from "../../examples/parallel-sum.ts";
import { relayMessageToRelevantChannel } from "../../examples/relay.ts";
import { sumOddNumbers, sumOddNumbersInTwoPhases } from "../../examples/sums.ts";
import { node, range, thrownBy } from "../helpers.ts";
import { poolOf } from "../workers/pools.ts";

const upTo = (last) => range(last).map((index) => index + 1);

test("the cipher wraps at 256, and a cap of the text's length admits it but not the greedy one", ({
  allocator,
}) => {
  const text = encodeUtf8(allocator, "Xtlnqnx%wthpx&");
  const budget = cappedAllocator(allocator, { maxBytes: text.length });
  expect(thrownBy(() => greedyCaesarCiphered(budget, 251, text))).toMatchObject({ limit: 14, requested: 42 });
  const clear = caesarCiphered(budget, 251, text);
  const greedy = greedyCaesarCiphered(allocator, 251, text);
  expect([clear, greedy].map((block) => new TextDecoder().decode(block))).toEqual([
    "Sogilis rocks!",
    "Sogilis rocks!",
  ]);
  budget.free(clear);
  for (const block of [greedy, text]) allocator.free(block);
});

test("both sums give 25, and the tracker shows what the second costs", ({ allocator }) => {
  expect([sumOddNumbers(upTo(9)), sumOddNumbersInTwoPhases(allocator, upTo(9))]).toEqual([25, 25]);
  expect(allocator.stats()).toMatchObject({ peakBytes: 64, allocations: 1, liveBytes: 0 });
  const awkward = [-3, 1.5, 2 ** 40 + 1];
  expect([sumOddNumbers(awkward), sumOddNumbersInTwoPhases(allocator, awkward)]).toEqual([
    2 ** 40 - 2,
    2 ** 40 - 2,
  ]);
});

test("the parallel sum is 110", async ({ pool }) => {
  expect([await parallelSum(pool, upTo(10)), pool.stats().tasks]).toEqual([110, 10]);
});

test("a hundred parallel sums share one capped pool of real threads and never exceed it", async () => {
  await using seen = trackingPool(poolOf({ threads: 2 }));
  const pool = cappedPool(seen, { concurrency: 3 });
  expect(await Promise.all(range(100).map(() => parallelSum(pool, upTo(10))))).toEqual(
    new Array(100).fill(110),
  );
  expect(seen.stats()).toMatchObject({ tasks: 1000, peakPending: 3 });
});

test("the relay keeps confidential messages for the VIPs", async ({ channel }) => {
  await using sendVip = testingChannel();
  for (const message of ["this is CONFIDENTIAL", "this is CONFITURE"]) {
    await relayMessageToRelevantChannel(message, { sendVip, sendEveryone: channel });
  }
  expect([sendVip.messages(), channel.messages()]).toEqual([["this is CONFIDENTIAL"], ["this is CONFITURE"]]);
});

test("the list is a leak until it is disposed", ({ allocator }) => {
  const list = listWithTheAnswer(allocator);
  expect([...list]).toEqual([42]);
  expect(() => allocator.assertNoLeaks()).toThrow(/listWithTheAnswer \(examples.leak.ts/);
  list.dispose();
  expect(allocator).toHaveNoLeaks();
});

test.for(
  Object.entries({
    cipher: (allocator) => allocator.free(caesarCiphered(allocator, 1, Buffer.from("abc"))),
    "greedy cipher": (allocator) => allocator.free(greedyCaesarCiphered(allocator, 1, Buffer.from("abc"))),
    sum: (allocator) => sumOddNumbersInTwoPhases(allocator, upTo(100)),
    list: (allocator) => listWithTheAnswer(allocator).dispose(),
  }),
)("the %s survives every allocation failure", async ([, fn]) => {
  await expect(checkAllAllocationFailures(fn)).resolves.toBeUndefined();
});

test.for(
  Object.entries({
    "parallel sum": ({ pool }) => parallelSum(pool, upTo(10)),
    relay: ({ channel }) =>
      relayMessageToRelevantChannel("hello", { sendVip: channel, sendEveryone: channel }),
  }),
)("the %s survives every failure", async ([, fn]) => {
  await expect(checkAllFailures(fn)).resolves.toBeUndefined();
});

test("the tour shows every result, a refusal and a leak report, on about a screen", async () => {
  const { code, stdout } = await node(["--enable-source-maps", "build/examples/main.js"]);
  expect(code).toBe(0);
  for (const text of [
    "Hello!",
    "ERR_OUT_OF_MEMORY at",
    "Sogilis rocks!",
    " 25 ",
    " 110 ",
    "to the VIPs",
    "(0, 3) -> (0, 0)",
    "OutOfMemoryError",
    "examples/leak.ts:",
  ]) {
    expect(stdout).toContain(text);
  }
  expect(stdout.split("\n").length).toBeLessThanOrEqual(25);
});
