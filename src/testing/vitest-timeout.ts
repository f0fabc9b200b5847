// Adds who waits to the error of a test that vitest has timed out.
import { onTestFinished, type TestContext } from "vitest";
import { describeWaits } from "./waits/report.ts";
import { currentWaitLog, WaitLog } from "./waits/wait-log.ts";

type Test = TestContext["task"];

/** The key of the log of a test's current attempt, on its context. */
const LOG = /* @__PURE__ */ Symbol.for("allokit.waitLog.1");

const TIMEOUT = /^(Test|Hook) timed out in /;

/** Empty if there is nothing to say: the test may be slow for any other reason. */
function describe(log: WaitLog): string {
  const [headings, waits] = [log.headings(), log.waits()];
  return headings.length + waits.length === 0 ? "" : ["", ...headings, describeWaits(waits)].join("\n");
}

/** Returns the `onTestFinished` hook that closes `log`, and reports it if the test has timed out. */
function reporterOf(log: WaitLog, test: Test | undefined): (context: TestContext) => void {
  const earlierErrors = test?.result?.errors?.length;
  let report: string | undefined;
  // At the timeout itself, since the signal and other hooks may end the waits. A retry's signal has aborted already.
  test?.context.signal?.addEventListener("abort", () => {
    report = describe(log);
  });
  return ({ task: { result } }) => {
    const error = result?.errors?.slice(earlierErrors).findLast(({ message }) => TIMEOUT.test(message));
    if (result?.state === "fail" && error !== undefined) {
      error.message += report ?? describe(log);
      // Some reporters show only the stack.
      const frames = error.stack?.match(/^\s+at .*/gm) ?? [];
      error.stack = [`${error.name}: ${error.message}`, ...frames].join("\n");
    }
    log.close();
  };
}

/** For a fixture: lists the waits of `test` from now on. */
export function listWaitsOf(test: Test): void {
  const { context, concurrent } = test;
  let log = Reflect.get(context, LOG) as WaitLog | undefined;
  if (!log?.isOpen) {
    log = new WaitLog();
    Reflect.defineProperty(context, LOG, { value: log, configurable: true });
    context.onTestFinished(reporterOf(log, test));
  }
  log.enter(!concurrent);
}

/** For a matcher: lists the waits of `step`. vitest 4.1 and later say which `test` they take it to be in. */
export function listingWaits<T>(test: Test | undefined, step: () => T): T {
  if (currentWaitLog() !== undefined) return step();
  // Among concurrent tests, only the `expect` of a test's own context knows which test it is in.
  const isKnown = !test?.concurrent || test.context.expect.getState().assertionCalls > 0;
  if (!isKnown || (test !== undefined && test.result?.state !== "run")) return step();
  const log = new WaitLog();
  const report = reporterOf(log, test);
  try {
    if (test !== undefined) test.context.onTestFinished(report);
    else onTestFinished((context) => (context.task.concurrent ? log.close() : report(context)));
  } catch {
    // It is in no test.
    log.close();
  }
  return log.run(step);
}
