// The examples in every order, as they are and with a bug planted in each.
import { readFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { sharedAllocator } from "allokit";
import { checkAllOrders } from "allokit/testing";
import { buildSync } from "esbuild";
import { expect, test } from "vitest";
import { folderWith, range, rejectionOf, root } from "../helpers.ts";
import { runSanitized } from "../sanitizer/run.ts";

/** An example under the sanitizer, with each `[text, replacement]` planted in it. */
function example(file, ...changes) {
  const path = join(root, "examples", file);
  let contents = readFileSync(path, "utf8");
  for (const [text, replacement] of changes.filter(Boolean)) {
    expect(contents).toContain(text);
    contents = contents.replace(text, replacement);
  }
  const { outputFiles } = buildSync({
    stdin: { contents, loader: "ts", resolveDir: join(path, "..") },
    bundle: true,
    format: "cjs",
    platform: "node",
    target: "node20",
    external: ["allokit"],
    define: { "import.meta.url": JSON.stringify(path) },
    write: false,
  });
  return runSanitized(`${outputFiles[0].text}\nreturn module.exports;`);
}

test("the parallel sum, but not one that adds as the results come", async () => {
  // The sum of these depends on their order.
  const numbers = [1e16, 1, -1e16, 1];
  const check = async (bug) => {
    const { parallelSum } = await example("parallel-sum.ts", bug);
    return checkAllOrders(({ pool }) => parallelSum(pool, numbers));
  };
  expect(await check()).toEqual({ orders: 18, exhaustive: true });
  const bug = [
    "const doubled = await parallelMap(pool, double, numbers);",
    "const doubled = []; await Promise.all(numbers.map(async (n) => doubled.push(await pool.run(double, n))));",
  ];
  await expect(check(bug)).rejects.toThrow(/^Order \d+ of 18 returned another result than order 1/);
});

test("the relay, but not one that does not wait for its send", async () => {
  const messages = ["one", "two CONFIDENTIAL", "three"];
  const check = async (bug) => {
    const { relayMessageToRelevantChannel: relay } = await example("relay.ts", bug);
    return checkAllOrders(async ({ channel }) => {
      const audiences = { sendVip: (message) => channel(`VIP ${message}`), sendEveryone: channel };
      await Promise.all(messages.map((message) => relay(message, audiences)));
      expect(channel.messages()).toEqual(["one", "VIP two CONFIDENTIAL", "three"]);
    });
  };
  expect(await check()).toEqual({ orders: 6, exhaustive: true });
  const error = await rejectionOf(check(["? sendVip(message)", "? void sendVip(message)"]));
  expect(error).toMatchObject({ code: "ERR_LEAK", leaks: [{ kind: "send" }] });
});

async function checkCipher(bug) {
  const data = Buffer.from(range(10_000));
  const folder = folderWith({ in: data });
  // Ranges of 4 KiB, so that a small file has several.
  const { cipherFile } = await example("cipher-file/pipeline.ts", ["4 * 1024 * 1024", "4096"], bug);
  const fn = async ({ allocator, pool, channel }) => {
    await using input = await open(join(folder, "in"));
    await using output = await open(join(folder, "out"), "w");
    const size = await cipherFile(
      { allocator, pool, progress: channel },
      { input, output, offset: 1, budgetBytes: 12_288 },
    );
    expect([size, readFileSync(join(folder, "out")).equals(data.map((byte) => byte + 1))]).toEqual([
      10_000,
      true,
    ]);
  };
  return checkAllOrders(fn, { allocator: sharedAllocator(), maxOrders: 30 });
}

test("the file cipher", async () => {
  expect(await checkCipher()).toEqual({ orders: 30, exhaustive: false });
});

test("a file cipher that takes the range that ends last for the end of the file", async () => {
  const error = await rejectionOf(checkCipher(["Math.max(end, start + bytes)", "start + bytes"]));
  expect([error.message, error.cause.message]).toEqual([
    expect.stringMatching(/^Order 2 failed.*\n {2}run 3 of "cipherRange" .* finished before run 1/),
    "the input changed its size while it was read",
  ]);
});

test("a file cipher whose lanes share a block", async () => {
  const error = await rejectionOf(
    checkCipher(["length: RANGE_BYTES, block,", "length: RANGE_BYTES, block: (job.block ??= block),"]),
  );
  expect(error.message).toMatch(
    /Data race: read of index 0 of an Int32Array, by run 2 of "cipherRange"\n {2}at shiftWords/,
  );
});
