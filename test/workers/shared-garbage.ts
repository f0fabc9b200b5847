import { expect } from "vitest";
import { script } from "../helpers.ts";

export const prelude = (threads = 1) => `
  import { cappedAllocator, portChannel, portReceiver, runStream, sharedAllocator, workerPool } from "allokit";
  import * as blocks from "./test/fixtures/shared-blocks.js";
  import { echo } from "./test/fixtures/tasks.js";
  const [count, bytes] = [60, 8 * 2 ** 20];
  const pool = workerPool({ threads: ${threads}, minThreads: ${threads} });
  await pool.ready([blocks.first]);
  const { port1, port2: port } = new MessageChannel();
  const repeat = async (step, times = count) => { for (let left = times; left > 0; left--) await step(); };
  let sum = 0;`;

/** `source` passes 60 blocks of 8 MiB, and adds their first bytes to `sum`. That is 480 MiB if none is collected. */
export async function expectCollected(source, threads) {
  const { stdout, stderr } = await script(`${prelude(threads)}
    const before = process.memoryUsage.rss();
    ${source}
    console.log(JSON.stringify({ sum, grownMiB: (process.resourceUsage().maxRSS * 1024 - before) / 2 ** 20 }));`);
  expect(stderr).toBe("");
  const { sum, grownMiB } = JSON.parse(stdout);
  expect(sum).toBe(60);
  expect(grownMiB).toBeLessThan(240);
}
