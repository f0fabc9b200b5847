// The thread of a child process that serves the pool's requests, however busy its task keeps the main one.

import { builtin, threads } from "../../internal/platform/node.ts";
import { WAKE_UP } from "../../internal/serialize/flags.ts";
import { interruptMainThread } from "../memory-limit/interrupt.ts";
import { Field, isWatched, WatchState } from "../memory-limit/watch-state.ts";
import { Watcher } from "../memory-limit/watcher.ts";
import { PROBE } from "../runtime/host.ts";
import { blockingWriter, type Frame, FrameWriter, frameReader } from "./frames.ts";
import { killGroup } from "./kill.ts";
import { Claims, Fd, Type } from "./protocol.ts";

/** What resident memory may grow by beyond twice the limit: the young generation, code, the collector's own. */
const RESIDENT_SLACK_BYTES = 128 * 1024 * 1024;

/** What the supervisor is started with. */
export interface SupervisorData {
  readonly runtime: string;
  readonly claims: SharedArrayBuffer;
  readonly watchState: SharedArrayBuffer;
}

/** Recalls and stops orders, enforces memory limits, and ends the process with its parent. */
export function runSupervisor(data: SupervisorData): void {
  const claims = new Claims(data.claims);
  const watchState = new WatchState(data.watchState);
  const replies = new FrameWriter();
  const write = blockingWriter(Fd.REPLIES);

  function onRequest({ type, number, payload }: Frame): void {
    if (type === Type.STOP) {
      claims.stopped = number;
      threads.parentPort?.postMessage(WAKE_UP);
      return;
    }
    const numbers = new Int32Array(payload.slice().buffer);
    const claimed = numbers.findIndex((each) => !claims.claim(each));
    replies.add(Type.RECALLED, 0, claimed < 0 ? numbers.length : claimed);
    replies.flush(write);
  }

  function onTick(sequence: number, rssBytes: number): void {
    const grownBytes = rssBytes - watchState.read(Field.START_RSS_BYTES);
    if (isWatched(sequence) && grownBytes > 2 * watchState.read(Field.LIMIT_BYTES) + RESIDENT_SLACK_BYTES)
      watchState.markOverLimit(sequence, grownBytes);
    if (watchState.overLimitBytes === 0) return;
    replies.add(Type.OVER_LIMIT, 0, 0, [watchState.overLimitBytes]);
    replies.flush(write);
    killGroup(process.pid);
  }

  function interrupt(): void {
    if (!claims.tryFence()) return;
    interruptMainThread(PROBE);
    claims.unfence();
  }

  new Watcher(watchState, { onTick, interrupt });
  new (builtin("net").Socket)({ fd: Fd.REQUESTS, readable: true, writable: false })
    .on("data", frameReader(onRequest))
    .on("error", () => {})
    .on("close", () => killGroup(process.pid));
  threads.parentPort?.postMessage(WAKE_UP);
}
