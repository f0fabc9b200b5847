// Adds who waits to the error of a test that vitest has timed out.
import type { TestContext } from "vitest";
import { describeWaits } from "./report.ts";
import { currentWaitLog, WaitLog } from "./wait-log.ts";

type Test = TestContext["task"];

/** The key of the log of a test's current attempt, on its context. */
const LOG = /* @__PURE__ */ Symbol.for("allokit.waitLog.1");

const TIMEOUT = /^(Test|Hook) timed out in /;

/** Empty if there is nothing to say: the test may be slow for any other reason. */
function describe(log: WaitLog): string {
  const [headings, waits] = [log.headings(), log.waits()];
  if (headings.length + waits.length === 0) return "";
  return ["", ...headings, describeWaits(waits)].join("\n");
}

function logOf(test: Test): WaitLog {
  const { context } = test;
  const known = Reflect.get(context, LOG) as WaitLog | undefined;
  if (known?.isOpen) return known;
  const log = new WaitLog();
  Reflect.defineProperty(context, LOG, { value: log, configurable: true });
  const earlierErrors = test.result?.errors?.length;
  let report: string | undefined;
  // At the timeout itself, since the signal and the hooks may end the waits. A retry's signal has aborted already.
  context.signal?.addEventListener("abort", () => {
    report = describe(log);
  });
  context.onTestFinished(() => {
    const error = test.result?.errors?.slice(earlierErrors).find(({ message }) => TIMEOUT.test(message));
    if (error !== undefined) {
      error.message += report ?? describe(log);
      // Some reporters show only the stack.
      error.stack = [`${error.name}: ${error.message}`, ...(error.stack?.match(/^\s+at .*/gm) ?? [])].join(
        "\n",
      );
    }
    log.close();
  });
  return log;
}

/** For a fixture: lists the waits of `test` from now on. */
export function listWaitsOf(test: Test): void {
  logOf(test).enter(!test.concurrent);
}

/** For a matcher: lists the waits of `step`. `test` is whichever vitest takes to be the current one. */
export function listingWaits<T>(test: Test | undefined, step: () => T): T {
  if (test === undefined || test.result?.state !== "run" || currentWaitLog() !== undefined) return step();
  if (!test.concurrent) {
    listWaitsOf(test);
    return step();
  }
  // Among concurrent tests, only the `expect` of a test's own context knows which test it is in.
  return test.context.expect.getState().assertionCalls > 0 ? logOf(test).run(step) : step();
}
