import { readFileSync } from "node:fs";
import { join } from "node:path";
import { budgetBench } from "allokit/bench";
import { expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { countWords } from "../fixtures/word-count.js";
import { folderWith, nextTurn } from "../helpers.ts";

const SAMPLE = new URL("../fixtures/baseline-v2.json", import.meta.url);
const STORED = JSON.parse(readFileSync(SAMPLE, "utf8"));
const TEXT = "to be or not to be ";

const reportOn = (fn) => budgetBench({ time: 0, iterations: 2 }).add("count words", fn).run();
const allocating = (bytes) => reportOn(({ allocator }) => allocator.free(allocator.alloc(Uint8Array, bytes)));
const lastCell = (comparison) => comparison.table().split("  ").at(-1).trim();

/** The path of a baseline like the sample, with these changes. */
function baselineWith({ version = 2, heapBytesPerOp = 0, ...counts }) {
  const [stored] = STORED.cases;
  const cases = [{ ...stored, heapBytesPerOp, usage: { ...stored.usage, ...counts } }];
  return join(folderWith({ file: JSON.stringify({ ...STORED, version, cases }) }), "file");
}

const ONE_BLOCK = { peakBytes: 100, totalBytes: 100, allocations: 1, tasks: 0, peakTasks: 0 };

test("a baseline of version 2 opens whole, and is what save writes", async () => {
  const report = await reportOn((resources) => countWords(resources, TEXT));
  expect(report.compare(SAMPLE).rows).toMatchObject([{ before: STORED.cases[0], over: [] }]);
  const path = join(folderWith(), "file");
  report.save(path);
  const withoutEstimates = (file) => readFileSync(file, "utf8").replace(/(latencyNs|PerOp)": [\d.]+/g, "");
  expect(withoutEstimates(path)).toBe(withoutEstimates(SAMPLE));
});

test("version 1 is compared without task memory, says so, and still fails the caller's growth", async () => {
  const callerOnly = { peakBytes: 19, totalBytes: 19, allocations: 1 };
  const report = await reportOn((resources) => countWords(resources, TEXT));
  const comparison = report.compare(baselineWith({ version: 1, ...callerOnly }));
  expect([comparison.ok, comparison.rows[0].after.usage]).toMatchObject([true, callerOnly]);
  expect(lastCell(comparison)).toMatch(/without task memory/);
  expect(report.compare(baselineWith({ version: 1, ...callerOnly, peakBytes: 18 })).ok).toBe(false);
  expect(report.compare(baselineWith(callerOnly)).rows[0].over.map(({ used }) => used)).toEqual([
    1043, 2067, 3,
  ]);
});

test("tolerance lets each count grow by exactly that share, and the growth is shown", async () => {
  const path = baselineWith({ ...ONE_BLOCK, heapBytesPerOp: 4096 });
  const report = await allocating(129);
  const within = report.compare(path, { tolerance: 0.29 });
  expect([within.ok, lastCell(within)]).toEqual([
    true,
    expect.stringMatching(/^higher: peakBytes, totalBytes/),
  ]);
  expect(report.compare(path, { tolerance: 0.28 }).rows[0].over[0]).toEqual({
    line: "peakBytes",
    limit: 128,
    used: 129,
  });
  const fromZero = baselineWith({ ...ONE_BLOCK, allocations: 0 });
  expect(report.compare(fromZero, { tolerance: 9 }).ok).toBe(false);
});

test.each([
  ["leakedTasks", "run", ({ pool }) => pool.run(echo, 1)],
  ["leakedMessages", "send", ({ channel }) => channel("text")],
])("a lost await fails as %s, whatever the tolerance, and in a new case too", async (line, noun, start) => {
  const path = join(folderWith(), "file");
  const options = { channel: nextTurn };
  const awaited = await budgetBench({ time: 0 }).add("old", start, options).run();
  awaited.save(path);
  expect(awaited.compare(path).ok).toBe(true);
  const lost = (resources) => void start(resources);
  const report = await budgetBench({ time: 0 }).add("old", lost, options).add("new", lost, options).run();
  const comparison = report.compare(path, { tolerance: 9 });
  const over = [{ line, limit: 0, used: 1 }];
  expect(comparison.rows).toMatchObject([{ over }, { over }]);
  expect(lastCell(comparison)).toBe(`${line}: 1 is 1 over 0`);
  expect(comparison.assert).toThrow(new RegExp(`1 ${noun}.* at .*comparison.test.ts`));
});

test("a send that ends at once need not be awaited", async () => {
  const path = join(folderWith(), "file");
  (await reportOn(({ channel }) => channel("text"))).save(path);
  expect((await reportOn(({ channel }) => void channel("text"))).compare(path).ok).toBe(true);
});

test("compare and save refuse an option that they would ignore", async () => {
  const report = await budgetBench().run();
  expect(() => report.compare(SAMPLE, { anything: 1 })).toThrow(/compare: there is no option "anything"/);
  expect(() => report.compare(SAMPLE, 0.1)).toThrow(/options must be an object/);
  for (const tolerance of [-0.1, Number.NaN, Infinity, "10%", null])
    expect(() => report.compare(SAMPLE, { tolerance })).toThrow(/tolerance must be a share/);
  expect(() => report.save(join(folderWith(), "file"), { tolerance: 1 })).toThrow(/save: there is no option/);
});

test("19 MiB behind the allocator is shown, and does not fail", async () => {
  const report = await reportOn(({ allocator }) => {
    allocator.free(allocator.alloc(Uint8Array, 100));
    return new Uint8Array(19 * 2 ** 20).length;
  });
  const comparison = report.compare(baselineWith(ONE_BLOCK));
  expect(comparison.ok).toBe(true);
  expect(comparison.markdown()).toContain("| 0 B | 19 MiB | +19 MiB | higher: heapBytesPerOp |");
  const fallen = report.compare(baselineWith({ ...ONE_BLOCK, heapBytesPerOp: 40 * 2 ** 20 }));
  expect(fallen.markdown()).toContain("| -21 MiB | lower: heapBytesPerOp |");
});

test("large scratch memory is counted as the task's, and not as heap behind the allocator", async () => {
  const { rows } = await reportOn((resources) => countWords(resources, TEXT, "takes 20 MiB"));
  expect(rows[0].usage.peakBytes).toBeGreaterThan(20 * 2 ** 20);
  expect(rows[0].heapBytesPerOp).toBeLessThan(2 ** 20);
});
