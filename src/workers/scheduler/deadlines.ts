// The two deadlines after which a thread or process is ended, whatever it is doing.
import { after } from "../../internal/platform/clock.ts";
import { detached } from "../../internal/platform/context.ts";
import { CLOSE_TIMEOUT_MS, closeError } from "../../pool/per-thread.ts";
import { Kind } from "../job-kind.ts";
import type { Lane } from "./in-flight-runs.ts";
import { type Link, Stage } from "./pool-endpoint.ts";
import { chore, NO_TASK, type Run } from "./run.ts";

/** Kills a member unless `run`, which has been told to stop, is done within `delayMs`. */
export function killAfterGrace(
  member: { lane: Lane; link: Link; kill(): void },
  run: Run,
  delayMs: number,
): void {
  const { lane, link } = member;
  function onTime(): void {
    if (run.member === undefined || link.stageOf(run) === Stage.DONE) return;
    // The outcome before it may still be on its way, and must not be lost.
    if (run === lane.first || link.stageOf(lane.at(lane.indexOf(run) - 1)) === Stage.DONE) member.kill();
    else killAfterGrace(member, run, 1);
  }
  if (run.stop !== undefined) run.stop.cancelGrace = detached(() => after(delayMs, onTime));
}

/** A member's last order. However it goes, the link is killed after it. */
export function closeOrder(link: Link, report: (error: Error) => void): Run {
  const end = (): void => {
    cancel();
    link.kill();
  };
  const close = chore(Kind.CLOSE, NO_TASK, end, (cause) => {
    end();
    report(closeError(close.stop === undefined ? { cause } : undefined));
  });
  const cancel = after(CLOSE_TIMEOUT_MS, () => {
    close.stop = { reason: undefined };
    link.kill();
  });
  return close;
}
