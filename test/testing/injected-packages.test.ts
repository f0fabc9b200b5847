// checkOnlyInjected on code that was not written for it: real packages, and our own examples.
import "allokit/vitest";
import { readFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { checkOnlyInjected } from "allokit/testing";
import { Piscina } from "piscina";
import { PNG } from "pngjs";
import sharp from "sharp";
import { SmartBuffer } from "smart-buffer";
import initSqlJs from "sql.js";
import { expect, test } from "vitest";
import { unzipUpload } from "../../examples/bomb.ts";
import { caesarCiphered, greedyCaesarCiphered } from "../../examples/caesar.ts";
import { cipherFile } from "../../examples/cipher-file/pipeline.ts";
import { listWithTheAnswer } from "../../examples/leak.ts";
import { parallelSum } from "../../examples/parallel-sum.ts";
import { decodePng } from "../../examples/png/decode.ts";
import { relayMessageToRelevantChannel } from "../../examples/relay.ts";
import { sumOddNumbers, sumOddNumbersInTwoPhases } from "../../examples/sums.ts";
import { pngOf, streamOf } from "../examples/png-files.ts";
import { folderWith, range, rejectionOf } from "../helpers.ts";

const size = { width: 100, height: 100 };
const png = pngOf(size, streamOf(size, 1));
const source = readFileSync(import.meta.filename, "utf8").split("\n");

/** The report on `fn`, every use of which must be put down to a line of this file that has `text`. */
async function reportOn(fn, text) {
  const error = await rejectionOf(checkOnlyInjected(fn));
  for (const { stack } of error.uses) {
    const [, line] = /^.*injected-packages.test.ts:(\d+):/.exec(stack) ?? expect.fail(error.message);
    expect(source[line - 1]).toContain(text);
  }
  return error;
}

test.each([
  ["at once", () => PNG.sync.read(png)],
  ["in callbacks", () => new Promise((resolve) => new PNG().parse(png, resolve))],
])("pngjs takes memory %s", async (_, fn) => {
  const { message, uses } = await reportOn(fn, "PNG");
  expect(message).toMatch(/^1 line .*\n {2}memory, .* inside pngjs, at /);
  // At least the inflated rows and the pixels.
  expect(uses[0].bytes).toBeGreaterThan(2 * 100 * 100 * 4);
});

test("smart-buffer takes memory as it grows", async () => {
  const writer = new SmartBuffer({ size: 1 });
  const { message } = await reportOn(() => writer.writeBuffer(png), "writeBuffer");
  expect(message).toMatch(/in 1 call of Buffer.allocUnsafe inside smart-buffer, at /);
});

test("sql.js reads a file and takes a WebAssembly memory", async () => {
  const { uses } = await reportOn(() => initSqlJs(), "initSqlJs");
  expect(uses.map(({ kind }) => kind)).toEqual(["memory", "file"]);
  expect(uses[0].bytes).toBeGreaterThan(16 * 2 ** 20);
});

test("piscina starts a thread", async () => {
  const filename = join(folderWith({ "task.cjs": "module.exports = () => 1;" }), "task.cjs");
  const { message } = await reportOn(() => new Piscina({ filename, maxThreads: 1 }).destroy(), "new Piscina");
  expect(message).toContain("thread, by new Worker inside piscina, at ");
});

test("what a native addon such as sharp takes is not seen, as the docs say", async () => {
  await expect(() => sharp(png).raw().toBuffer()).toUseOnlyInjected();
});

test.each(
  Object.entries({
    cipher: ({ allocator }) => [caesarCiphered(allocator, 1, png), greedyCaesarCiphered(allocator, 1, png)],
    sums: ({ allocator }) => [sumOddNumbers(range(9)), sumOddNumbersInTwoPhases(allocator, range(9))],
    list: ({ allocator }) => listWithTheAnswer(allocator),
    "parallel sum": ({ pool }) => parallelSum(pool, range(9)),
    relay: ({ channel }) =>
      relayMessageToRelevantChannel("hello", { sendVip: channel, sendEveryone: channel }),
    "PNG decoder": ({ allocator }) => decodePng(allocator, png),
  }),
)("the %s example uses only what is injected", async (_, fn) => {
  await expect(fn).toUseOnlyInjected();
});

test("the file cipher uses its files, and nothing else", async () => {
  const folder = folderWith({ input: png });
  await using input = await open(join(folder, "input"));
  await using output = await open(join(folder, "output"), "w");
  const fn = ({ allocator, pool, channel }) =>
    cipherFile({ allocator, pool, progress: channel }, { input, output, offset: 1, budgetBytes: 8192 });
  await expect(fn).toUseOnlyInjected({ allow: ["file"] });
  await expect(checkOnlyInjected(fn)).rejects.toThrow(/file, by readSync, at .*cipher-file.range.ts/);
});

test("the bomb's task takes memory through zlib, which is why it needs maxMemoryBytes", async () => {
  const upload = gzipSync(png);
  await expect(checkOnlyInjected(({ pool }) => unzipUpload(pool, upload))).rejects.toThrow(
    /of zlib, at .*bomb.ts:5/,
  );
});
