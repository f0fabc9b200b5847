import { charge } from "allokit";
import { budgetBench } from "allokit/bench";
import { Window } from "happy-dom";
import { expect, onTestFinished, test } from "vitest";
import { countWords } from "../fixtures/word-count.js";
import { here } from "../helpers.ts";

async function pageOf(name, fn, budget) {
  const report = await budgetBench({ time: 0, iterations: 1 }).add(name, fn, { budget }).run();
  const window = new Window();
  onTestFinished(() => window.happyDOM.close());
  window.document.write(report.html());
  return window.document;
}

const linesOf = (page) =>
  [...page.querySelectorAll(".lines tr")]
    .slice(1)
    .map((row) => [...row.children].map((cell) => cell.textContent));

/** The heights of an area's steps above its base line, whatever the size of the chart. */
function levelsOf(path) {
  const [, bottom] = /^M[\d.]+ ([\d.]+)/.exec(path.getAttribute("d"));
  const levels = [...path.getAttribute("d").matchAll(/V([\d.]+)H/g)].map(([, y]) => bottom - y);
  return { bottom, levels, top: Math.max(...levels) };
}

/** The same heights, as shares of the highest. */
function heightsOf(page, className) {
  const { levels, top } = levelsOf(page.querySelector(`path.${className}`));
  return levels.map((level) => Number((level / top).toFixed(2)));
}

test("the chart follows the live bytes against the budget, and the lines are those of the peak", async () => {
  let lines: string[];
  const work = ({ allocator }) => {
    const [small, first] = [allocator.alloc(Uint8Array, 100), here()];
    const [held, second] = [charge(allocator, 300), here()];
    held.dispose();
    allocator.free(allocator.realloc(small, 200));
    lines = [second, first].map((line) => expect.stringContaining(line));
  };
  const page = await pageOf("decode", work, { peakBytes: 200 });
  expect(heightsOf(page, "caller")).toEqual([0.25, 1, 0.25, 0.5, 0]);
  const { bottom, top } = levelsOf(page.querySelector("path.caller"));
  expect((bottom - page.querySelector("line.budget").getAttribute("y1")) / top).toBeCloseTo(200 / 400);
  expect(linesOf(page)).toEqual([
    ["300 B", "1", lines[0]],
    ["100 B", "1", lines[1]],
  ]);
  expect(page.querySelector("p.over").textContent).toBe("peakBytes: 400 B is 200 B over 200 B");
  expect(page.querySelector("h1").textContent).toBe("1 of 1 case over budget");
});

test("a task's part of the peak is charted and named", async () => {
  const page = await pageOf("count", (resources) => countWords(resources, "to be or not"));
  expect(linesOf(page)).toEqual([
    ["1 KiB", "", 'scratch memory of task "countChunk"'],
    ["12 B", "1", expect.stringContaining("word-count.js")],
  ]);
  expect(heightsOf(page, "task").slice(1)).toEqual([1, 1, 0]);
});

test("a long call has a bounded chart that keeps its one short peak, in its place", async () => {
  const page = await pageOf("long", ({ allocator }) => {
    for (let step = 0; step < 3000; step++)
      allocator.free(allocator.alloc(Uint8Array, step === 900 ? 40 : 10));
  });
  const heights = heightsOf(page, "caller");
  expect(heights.length).toBeLessThan(2000);
  expect(heights.filter((height) => height !== 0.25)).toEqual([1]);
  expect(heights.indexOf(1) / heights.length).toBeCloseTo(900 / 3000, 1);
});

test("the names of cases and functions stay text, and the page loads nothing", async () => {
  const name = `</h2></td><script>alert(1)</script><img src=x onerror="a"> &amp; '`;
  const leaking = { [name]: ({ allocator }) => allocator.alloc(Uint8Array, 1) }[name];
  const page = await pageOf(name, leaking);
  for (const selector of ["h2", ".cases td", ".lines td:last-child", "pre"])
    expect(page.querySelector(selector).textContent).toContain(name);
  expect(page.querySelectorAll("script, img, link, [src], [href]")).toHaveLength(0);
});

test("a case that takes no memory has no chart", async () => {
  const page = await pageOf("nothing", () => {}, { peakBytes: 0 });
  expect([page.querySelector("svg"), page.querySelector("h1").textContent]).toEqual([
    null,
    "1 case within budget",
  ]);
});
