// How often checkRetention is wrong about the functions of its tests: `node test/testing/retention-rates.js 20`.
// Each pass is a new process, and starts at another function, since what ran before affects the heap.
import { execFileSync } from "node:child_process";
import { checkRetention } from "allokit/testing";
import { leaky, tidy } from "../fixtures/retention.js";

async function outcomeOf(name) {
  const controller = new AbortController();
  const fn = (leaky[name] ?? tidy[name])(controller.signal);
  const error = await checkRetention(fn).catch((thrown) => thrown);
  controller.abort();
  if (error !== undefined && error.code !== "ERR_LEAK") throw error;
  if (name in tidy) return error ? `false alarm: ${name}` : "no leak, passed";
  if (error === undefined) return `missed: ${name}`;
  return error.message.includes(`allocated in ${fn.name} (`) ? "leak, named" : `not named: ${name}`;
}

const [passes, start] = process.argv.slice(2).map(Number);
if (start === undefined) {
  const counts = {};
  for (let pass = 0; pass < passes; pass++) {
    const output = execFileSync(process.execPath, [import.meta.filename, "1", String(pass)], {
      encoding: "utf8",
    });
    for (const outcome of output.trim().split("\n")) counts[outcome] = (counts[outcome] ?? 0) + 1;
  }
  console.log(counts);
} else {
  const names = Object.keys({ ...leaky, ...tidy });
  for (const index of names.keys()) console.log(await outcomeOf(names[(start + index) % names.length]));
}
