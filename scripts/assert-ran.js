// node scripts/assert-ran.js REPORT: fails unless vitest's JSON report shows that every test ran and passed.
import { readFileSync } from "node:fs";

const { testResults } = JSON.parse(readFileSync(process.argv[2], "utf8"));
const faults = testResults.flatMap(({ name, assertionResults: tests }) =>
  tests.length === 0
    ? [`${name}: no test ran`]
    : tests
        .filter(({ status }) => status !== "passed")
        .map((test) => `${name}: ${test.status}: ${test.fullName}`),
);
if (testResults.length === 0) faults.push("No test file ran");
for (const fault of faults) console.error(fault);
process.exitCode = faults.length > 0 ? 1 : 0;
