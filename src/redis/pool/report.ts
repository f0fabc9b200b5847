import { nowMs } from "../../platform/clock.ts";
import { type OnReport, sendReport } from "../../pool/report.ts";
import type { Timing } from "./dispatcher.ts";

/**
 * Calls `start`, and reports on its run just before that settles. A result has no room for a report, so
 * the times are those that BullMQ notes. Both are durations, so the machines' clocks need not agree.
 */
export async function withReport<T>(
  task: string,
  onReport: OnReport,
  start: (timing: Timing) => Promise<T>,
): Promise<T> {
  const sinceMs = nowMs();
  const timing: Timing = {};
  const report = (failed: boolean): void => {
    if (timing.serverMs === undefined) return;
    const totalMs = nowMs() - sinceMs;
    const runMs = Math.min(Math.max(timing.serverMs, 0), totalMs);
    sendReport(onReport, { task, failed, queuedMs: totalMs - runMs, runMs });
  };
  const value = await start(timing).catch((error: unknown) => {
    // A server took the job, but the task never started.
    if (Object(error).code !== "ERR_TASK_LOAD") report(true);
    throw error;
  });
  report(false);
  return value;
}
