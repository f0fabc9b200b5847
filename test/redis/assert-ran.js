// node test/redis/assert-ran.js REPORT: fails unless vitest's JSON report shows that every Redis test ran.
import { readdirSync, readFileSync } from "node:fs";

const { testResults } = JSON.parse(readFileSync(process.argv[2], "utf8"));
for (const file of readdirSync(new URL(".", import.meta.url)).filter((name) => name.endsWith(".test.ts"))) {
  const tests = testResults.find(({ name }) => name.endsWith(`/test/redis/${file}`))?.assertionResults ?? [];
  if (tests.length > 0 && tests.every(({ status }) => status === "passed")) continue;
  console.error(`The tests in test/redis/${file} did not all run and pass`);
  process.exitCode = 1;
}
