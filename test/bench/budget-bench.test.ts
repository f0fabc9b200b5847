import { heapAllocator, trackingAllocator } from "allokit";
import { budgetBench } from "allokit/bench";
import { testingChannel, testingPool } from "allokit/testing";
import { expect, test, vi } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { nextTurn, script, thrownBy } from "../helpers.ts";

const quick = () => budgetBench({ time: 5, iterations: 3 });
const once = ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, 8192));

test("a row counts one call, however often the case is timed, and add() calls nothing", async () => {
  const allocators = [];
  const bench = quick().add("sync", (resources) => allocators.push(resources.allocator) && once(resources), {
    budget: { peakBytes: "8 KiB" },
  });
  expect(allocators).toEqual([]);
  const report = await bench.add("async", ({ pool, channel }) => pool.run(echo, 1).then(channel)).run();
  expect(report.rows).toMatchObject([
    { name: "sync", usage: { peakBytes: 8192, totalBytes: 8192, allocations: 1 }, over: [] },
    { name: "async", usage: { tasks: 1, messages: 1 }, over: [] },
  ]);
  expect(report.rows.every(({ latencyNs, marginNs }) => latencyNs > 0 && marginNs >= 0)).toBe(true);
  expect([
    report.ok,
    allocators.length > 3,
    allocators.filter((allocator) => allocator.leaks).length,
  ]).toEqual([true, true, 1]);
  report.assert();
});

test("an async case is awaited in every pass", async () => {
  let [running, most] = [0, 0];
  await quick()
    .add("async", () => {
      most = Math.max(most, ++running);
      return nextTurn().then(() => running--);
    })
    .run();
  expect([most, running]).toEqual([1, 0]);
});

test.each([2, 4, 20])(
  "a case that first returns a promise in call %d is awaited from then on",
  async (first) => {
    let [calls, running, most] = [0, 0, 0];
    await budgetBench({ time: 0, iterations: 3 })
      .add("sometimes", () => {
        if (++calls < first) return calls;
        most = Math.max(most, ++running);
        return nextTurn().then(() => running--);
      })
      .run();
    expect([most, running]).toEqual([1, 0]);
  },
);

test("such a promise's rejection is thrown", async () => {
  let calls = 0;
  const bench = quick().add("rejects", () => ++calls === 2 && Promise.reject(new Error("its own")));
  await expect(bench.run()).rejects.toThrow("its own");
});

test("a case that is over, or leaks, fails its row and says by how much and where", async () => {
  const leaky = vi.fn(({ allocator, pool }) => void [allocator.alloc(Uint8Array, 64), pool.run(echo, 1)]);
  const report = await quick()
    .add("fine", once)
    .add("greedy", once, { budget: { peakBytes: "2 KiB", allocations: 0 } })
    .add("leaky", leaky)
    .run();
  expect([report.ok, report.rows[1].over[0]]).toEqual([
    false,
    { line: "peakBytes", limit: 2048, used: 8192 },
  ]);
  expect(leaky.mock.calls.length).toBeLessThan(50);
  const { code, message } = thrownBy(report.assert);
  expect([code, ...message.replace(/ at .*budget-bench.test.ts.*/g, " at HERE").split("\n")]).toEqual([
    "ERR_BUDGET_EXCEEDED",
    "2 of 3 cases went over budget",
    '  "greedy"',
    "    peakBytes: 8 KiB is 6 KiB over 2 KiB",
    "    allocations: 1 is 1 over 0",
    '  "leaky"',
    "    leakedBytes: 64 B is 64 B over 0 B",
    "    leakedTasks: 1 is 1 over 0",
    "    1 block (64 B) was never freed",
    "      1 block, 64 B, allocated at HERE",
    "    1 run has not settled",
    '      1 run of "echo", started at HERE',
  ]);
  expect(report.table().split("\n")[2]).toMatch(
    /^greedy +[\d.]+ .s +±[\d.]+% +8 KiB +8 KiB +1 +0 +0 .* peakBytes: 8 KiB is 6 KiB over 2 KiB; alloc/,
  );
});

test.each([1, 3])("an error in call %d of a case is thrown", async (failAt) => {
  let calls = 0;
  await expect(
    quick()
      .add("throws", () => ++calls === failAt && JSON.parse("{"))
      .run(),
  ).rejects.toThrow(SyntaxError);
  calls = 0;
  await expect(
    budgetBench({ time: 0 })
      .add("rejects", async () => ++calls === failAt && JSON.parse("{"))
      .run(),
  ).rejects.toThrow(SyntaxError);
});

test("a case runs on the caller's own resources, which stay usable", async () => {
  const own = {
    allocator: trackingAllocator(heapAllocator()),
    pool: testingPool(),
    channel: testingChannel(),
  };
  const fn = vi.fn(async (resources) => resources.channel(await resources.pool.run(echo, once(resources))));
  await quick().add("own", fn, own).run();
  await fn(own);
  const counts = [own.allocator.stats().allocations, own.pool.stats().tasks, own.channel.stats().messages];
  expect(counts).toEqual(new Array(3).fill(fn.mock.calls.length));
});

test("a case's name stays text, in the table and in Markdown", async () => {
  const report = await quick().add("a|b *c* <i>\n[x](y)\x1b", once).run();
  expect(report.table().split("\n")[1]).toMatch(/^a\|b \*c\* <i>\\n\[x\]\(y\)\\u001b {2}/);
  const [header, rule, row, ...rest] = report.markdown().split("\n");
  expect([header.slice(0, 18), rule.slice(0, 14), rest]).toEqual([
    "| case | time/op |",
    "| --- | ---: |",
    [],
  ]);
  expect(row.split(" | ")[0]).toBe(String.raw`| a\|b \*c\* \<i\>\\n\[x\]\(y\)\\u001b`);
});

test("a wrong case is refused when it is added", () => {
  expect(() => budgetBench({ tme: 1 })).toThrow(/no option "tme"/);
  expect(() => quick().add("a", once).add("a", once)).toThrow(/already a case/);
  expect(() => quick().add("a", once, { peakBytes: 1 })).toThrow(/no option "peakBytes"/);
  expect(() => quick().add("a", once, { budget: { peekBytes: 1 } })).toThrow(/no option "peekBytes"/);
  expect(() => quick().add("a", once, { budget: { leakedBytes: 1 } })).toThrow(/can only be 0/);
  expect(() => quick().add("a", once, { allocator: {} })).toThrow(/must be an Allocator/);
});

test("heapBytesPerOp is near 0 for what is empty or injected, and near the truth for what helps itself", async () => {
  // In a process of its own, where nothing else allocates.
  const { stdout, stderr } = await script(`
    import { heapAllocator } from "allokit";
    import { budgetBench } from "allokit/bench";
    const injected = ${once.toString()};
    const budget = { heapBytesPerOp: "1 kB" };
    const { rows } = await budgetBench({ time: 100 })
      .add("empty", () => {}, { budget })
      .add("empty async", async () => {}, { budget })
      .add("injected", injected, { budget })
      .add("injected heap", injected, { budget, allocator: heapAllocator() })
      .add("array", () => { globalThis.kept = new Array(1000); }, { budget })
      .add("bytes", () => { globalThis.kept = new Uint8Array(8000); }, { budget })
      .add("both async", async () => { globalThis.kept = [new Array(1000), new Uint8Array(8000)]; }, { budget })
      .add("huge", () => { globalThis.kept = new Uint8Array(20e6); }, { budget })
      .run();
    console.log(JSON.stringify(rows));`);
  const rows = JSON.parse(stdout || stderr);
  const bounds = [
    [0, 16],
    [0, 64],
    [0, 256],
    [0, 400],
    [7900, 8200],
    [8000, 8400],
    [15_900, 16_700],
    [19_990_000, 20_010_000],
  ];
  for (const [index, [least, most]] of bounds.entries()) {
    expect(rows[index].heapBytesPerOp, rows[index].name).toBeGreaterThanOrEqual(least);
    expect(rows[index].heapBytesPerOp, rows[index].name).toBeLessThanOrEqual(most);
  }
  expect(rows.map(({ over }) => over.length)).toEqual([0, 0, 0, 0, 1, 1, 1, 1]);
});
