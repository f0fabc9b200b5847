// How queues, caps and pools tell a test who waits on them. The other side is testing/waits.
import { show } from "../../common/text.ts";
import { setThreadGlobal } from "../../platform/thread-global.ts";
import { follow } from "./calls.ts";

/** One line of a report, such as `a send to queue "jobs", which is full`. `at` is `, at ` and a place, or empty. */
export type DescribeWait = (at: string) => string;

/** Any copy of the library may use it, so it changes only with the number in its key. */
export interface WaitWatcher {
  /** Lists a wait on a queue or for a task, and returns the way to take it off. The cases of a `select` share that. */
  begin(source: object, describe: DescribeWait, select?: object): ((wasAborted: boolean) => void) | undefined;
}

/** Has a watcher only while a test or a check is running. */
export interface WaitHook {
  watcher: WaitWatcher | undefined;
}

const WAIT_HOOK = /* @__PURE__ */ Symbol.for("allokit.waits.1");

/** This thread's hook. A resource keeps it, so that a wait outside tests only reads a field. */
export function waitHook(): WaitHook {
  const known = (globalThis as { [WAIT_HOOK]?: WaitHook })[WAIT_HOOK];
  return known ?? setThreadGlobal(WAIT_HOOK, { watcher: undefined });
}

/** Lists a run as a wait until it settles. */
export function listRun<T>(
  watcher: WaitWatcher | undefined,
  task: { name: string },
  run: Promise<T>,
): Promise<T> {
  const end = watcher?.begin(task, (at) => `a run of ${show(task.name)}, which has not settled${at}`);
  return end === undefined ? run : follow(run, (succeeded) => end(!succeeded));
}

/** How a wait refers to a cap. */
export function capName(name: string | undefined): string {
  return name === undefined ? "a cap" : show(name);
}
