// The lesson of this example: a function's signature tells whether it does I/O.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { checkOnlyInjected } from "allokit/testing";
import { test } from "allokit/vitest";
import { expect } from "vitest";
import { splitIntoSegments, splitIntoSegmentsWithDebug } from "../../examples/polygon.ts";
import { folderWith } from "../helpers.ts";

const triangle = [
  { x: 0, y: 0 },
  { x: 4, y: 0 },
  { x: 0, y: 3 },
];

test("a polygon's segments close it, and only the debugging version sends", async ({ channel }) => {
  expect(await splitIntoSegmentsWithDebug(channel, triangle)).toEqual(splitIntoSegments(triangle));
  expect(channel.messages()).toEqual(["(0, 0) -> (4, 0)", "(4, 0) -> (0, 3)", "(0, 3) -> (0, 0)"]);
  expect(splitIntoSegments(triangle.slice(2))).toEqual([]);
});

test("neither version uses anything that its signature does not show", async () => {
  await expect(() => splitIntoSegments(triangle)).toUseOnlyInjected();
  await expect(({ channel }) => splitIntoSegmentsWithDebug(channel, triangle)).toUseOnlyInjected();
});

test("a version that plots to a file behind its signature is caught", async () => {
  const path = join(folderWith(), "plot.json");
  function splitAndPlot(polygon) {
    const segments = splitIntoSegments(polygon);
    writeFileSync(path, JSON.stringify(segments));
    return segments;
  }
  await expect(checkOnlyInjected(() => splitAndPlot(triangle))).rejects.toThrow(
    "file, by writeFileSync, at splitAndPlot",
  );
});

test("the debugging version survives every failure", async () => {
  await expect(({ channel }) => splitIntoSegmentsWithDebug(channel, triangle)).toSurviveAllFailures();
});
