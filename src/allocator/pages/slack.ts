// A small block may lie in pages that were a larger one's. V8 counts them all, but a memory limit must not. A task and
// the worker that measures it use different copies of the library, so the total is on the thread's global object.
import { setThreadGlobal } from "../../platform/thread-global.ts";

const SLACK = /* @__PURE__ */ Symbol.for("allokit.pageSlack.1");

/** The bytes behind this thread's live blocks that are only kept for reuse. Shared pages are no one thread's. */
export function threadSlackBytes(): number {
  return (globalThis as { [SLACK]?: number })[SLACK] ?? 0;
}

/** Changes that figure. */
export function addThreadSlack(bytes: number): void {
  setThreadGlobal(SLACK, threadSlackBytes() + bytes);
}
