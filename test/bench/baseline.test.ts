import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { budgetBench } from "allokit/bench";
import { expect, test } from "vitest";
import { folderWith, thrownBy } from "../helpers.ts";

const SAMPLE = new URL("../fixtures/baseline-v1.json", import.meta.url);
const TEXT = readFileSync(SAMPLE, "utf8");

/** A report whose cases each allocate that many bytes. */
function reportOn(sizes) {
  const bench = budgetBench({ time: 0, iterations: 2 });
  for (const [name, bytes] of sizes)
    bench.add(name, ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, bytes)));
  return bench.run();
}

test.each(
  Object.entries({
    "as it was stored": TEXT,
    "with a BOM": `\ufeff${TEXT}`,
    "with CRLF": TEXT.replaceAll("\n", "\r\n"),
    "as UTF-16": Buffer.from(`\ufeff${TEXT}`, "utf16le"),
    "as big-endian UTF-16": Buffer.from(`\ufeff${TEXT}`, "utf16le").swap16(),
  }),
)("a baseline of version 1 opens whole, %s", async (_how, contents) => {
  const { rows } = (await reportOn([["déjà vu", 64]])).compare(join(folderWith({ file: contents }), "file"));
  const usage = {
    peakBytes: 64,
    totalBytes: 128,
    allocations: 2,
    tasks: 3,
    peakTasks: 1,
    messages: 4,
    leakedBytes: 0,
  };
  expect(rows).toMatchObject([
    { before: { name: "déjà vu", latencyNs: 1250, heapBytesPerOp: 96, usage }, over: [] },
  ]);
});

test("a saved file has its cases and keys in a stable order, and can be saved over", async () => {
  const folder = join(folderWith(), "new");
  const path = join(folder, "budgets.json");
  const texts = [];
  for (const names of [
    ["b", "__proto__", "1"],
    ["1", "b", "__proto__"],
  ]) {
    (await reportOn(names.map((name) => [name, 8]))).save(path);
    texts.push(readFileSync(path, "utf8").replace(/(latencyNs|PerOp)": [\d.]+/g, '$1": 0'));
  }
  const keysOf = (text) => text.match(/"\w+":/g).slice(0, 14);
  expect([texts[0], keysOf(texts[0]), readdirSync(folder)]).toEqual([
    texts[1],
    keysOf(TEXT),
    ["budgets.json"],
  ]);
});

test("a grown count fails; a lower one, a new case and a case that is gone are only shown", async () => {
  const path = join(folderWith(), "budgets.json");
  (
    await reportOn([
      ["grows", 8],
      ["shrinks", 8],
      ["stays", 8],
      ["goes", 8],
    ])
  ).save(path);
  const comparison = (
    await reportOn([
      ["grows", 9],
      ["shrinks", 7],
      ["stays", 8],
      ["comes", 8],
    ])
  ).compare(path);
  expect(comparison.ok).toBe(false);
  expect(thrownBy(comparison.assert).message).toBe(
    '1 of 5 cases went over the baseline\n  "grows"\n    peakBytes: 9 B is 1 B over 8 B\n    totalBytes: 9 B is 1 B over 8 B',
  );
  const verdicts = comparison
    .table()
    .split("\n")
    .slice(2)
    .map((line) => line.split("  ").at(-1).trim());
  expect(verdicts).toEqual(["lower: peakBytes, totalBytes", "same", "new", "gone"]);
});

test("a time is shown and never fails", async () => {
  const path = join(folderWith({ file: TEXT.replace("1250", "0.001").replace("96", "0") }), "file");
  const comparison = (await reportOn([["déjà vu", 64]])).compare(path);
  expect([comparison.ok, comparison.markdown()]).toEqual([
    true,
    expect.stringMatching(/\| 0.001 ns \| .* \| \+\d+% \|/),
  ]);
});

test.each(
  Object.entries({
    "cut short": [TEXT.slice(0, 100), /is damaged.*JSON/],
    empty: ["", /is damaged/],
    "in a merge conflict": [`<<<<<<< HEAD\n${TEXT}`, /is damaged/],
    "some other JSON": ['{ "name": "package" }', /"format" is not/],
    "short of a count": [TEXT.replace('"tasks"', '"tsks"'), /cases\[0\].usage.tasks must be/],
    "given a count as text": [TEXT.replace("128", '"128"'), /usage.totalBytes must be/],
    "in a legacy code page": [Buffer.from(TEXT, "latin1"), /is damaged.*utf-8/],
    "given one name twice": [TEXT.replace(/\[(.*)\]/s, "[$1,$1]"), /two cases are named/],
    newer: [
      TEXT.replace('"version": 1', '"version": 3').replace('"cases"', '"rows"'),
      /version 3.*upgrade allokit/,
    ],
  }),
)("a file that is %s gets a clear error, and is not overwritten", async (_how, [contents, message]) => {
  const path = join(folderWith({ file: contents }), "file");
  const report = await reportOn([["a", 8]]);
  expect(() => report.compare(path)).toThrow(message);
  expect(() => report.save(path)).toThrow(message);
  expect(readFileSync(path)).toEqual(Buffer.from(contents));
});

test("a missing baseline says how to make one", async () => {
  const report = await reportOn([]);
  expect(() => report.compare(join(folderWith(), "none"))).toThrow(/no baseline at .*report.save/);
});

test.each([
  ["déjà vu".normalize("NFD"), "déjà vu"],
  ["déjà vu", "déjà vu".normalize("NFD")],
  ["déjà\u00a0vu", "déjà vu"],
  [" déjà vu ", "déjà vu"],
])("a name that was saved as %j is the same case as %j, so its regression fails", async (stored, name) => {
  const path = join(folderWith({ file: TEXT.replace("déjà vu", stored) }), "file");
  const { ok, rows } = (await reportOn([[name, 65]])).compare(path);
  expect([ok, rows]).toMatchObject([false, [{ name, over: [{ line: "peakBytes", limit: 64, used: 65 }] }]]);
});

test("cases whose names differ only in their Unicode form each keep their own counts", async () => {
  const path = join(folderWith(), "file");
  const report = await reportOn([
    ["\u00e9", 8],
    ["e\u0301", 16],
  ]);
  report.save(path);
  expect(report.compare(path).rows.map(({ before }) => before.usage.peakBytes)).toEqual([8, 16]);
});
