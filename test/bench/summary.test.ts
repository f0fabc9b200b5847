import { expect, test } from "vitest";
import { markdown, statisticsOf, summary } from "../../bench/summary.ts";

test("a figure is the median of the processes, so one lucky process moves no ratio", () => {
  const rounds = (...costs) => costs.map((ns, round) => ({ ns, MiB: round }));
  const results = new Map([
    ["ours", rounds(100, 9, 120)],
    ["peer", rounds(200, 180, 150)],
  ]);
  const ratios = [
    ["ours", "peer", 2],
    ["ours", "left out"],
  ];
  expect(summary(results, ratios).map((line) => line.replace(/ +/g, " "))).toEqual([
    "ours 100 ns (9 to 120) 1 MiB (0 to 2)",
    "peer 180 ns (150 to 200) 1 MiB (0 to 2)",
    "=> ours is 1.8× peer (1.25 to 20), target 2×: MISSED",
  ]);
  expect(summary(new Map([["even", rounds(1, 2, 4, 100)]]), [])[0]).toMatch(/ 3 ns/);
});

test("the table has a row for each ratio and for each other contender", () => {
  const rounds = (...costs) => costs.map((cost) => ({ "ns/op": cost }));
  const results = new Map([
    ["ours", rounds(1000, 90, 1200)],
    ["a|b", rounds(2e6, 1.8e6, 1.5e6)],
  ]);
  const table = markdown([{ suite: "pool", title: "work", ...statisticsOf(results, [["ours", "a|b", 2]]) }]);
  expect(table.split("\n").slice(2)).toEqual([
    "| pool: work | ours | 1 µs | a\\|b | 1,800× (1,300–20,000) | 2×: met |",
    "| pool: work | a\\|b | 1.8 ms |  |  |  |",
    "",
  ]);
});
