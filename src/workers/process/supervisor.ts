// The thread of a child process that serves the pool's requests, however busy its task keeps the main one.

import { WAKE_UP } from "../../internal/serialize/flags.ts";
import { builtin, threads } from "../../platform/node.ts";
import { interruptMainThread } from "../memory-limit/interrupt.ts";
import { ResidentWatcher } from "../memory-limit/resident.ts";
import { Field, isWatched, WatchState } from "../memory-limit/watch-state.ts";
import { Watcher } from "../memory-limit/watcher.ts";
import { PROBE } from "../runtime/host.ts";
import { blockingWriter, type Frame, FrameWriter, frameReader } from "./frames.ts";
import { killTree } from "./kill.ts";
import { Claims, Fd, Type } from "./protocol.ts";
import { WriteBuffer } from "./write-buffer.ts";

/** What the supervisor is started with. */
export interface SupervisorData {
  readonly runtime: string;
  readonly claims: SharedArrayBuffer;
  readonly watchState: SharedArrayBuffer;
  readonly writeBuffer: SharedArrayBuffer;
}

/** Recalls and stops orders, enforces memory limits, and ends the process with its parent. */
export function runSupervisor(data: SupervisorData): void {
  const claims = new Claims(data.claims);
  const watchState = new WatchState(data.watchState);
  const replies = new FrameWriter();
  const write = blockingWriter(Fd.REPLIES);
  let sent = { sequence: 0, peakBytes: 0 };

  function onRequest({ type, number, payload }: Frame): void {
    if (type === Type.EXIT) {
      threads.parentPort?.postMessage(Type.EXIT);
      return;
    }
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

  function sendPeak(): void {
    const { sequence, peakBytes } = watchState;
    const { reported } = claims;
    // If another task has begun meanwhile, the two may not belong together.
    if (peakBytes === 0 || !isWatched(sequence) || sequence !== watchState.sequence) return;
    if (sequence === sent.sequence && peakBytes === sent.peakBytes) return;
    sent = { sequence, peakBytes };
    replies.add(Type.PEAK, reported, 0, [peakBytes]);
    replies.flush(write);
  }

  function onTick(): void {
    sendPeak();
    resident.wake();
  }

  function stop(): void {
    replies.add(Type.OVER_LIMIT, 0, 0, [
      watchState.overLimitBytes,
      watchState.read(Field.OVER_CEILING_BYTES),
    ]);
    replies.flush(write);
    killTree(process.pid);
  }

  function interrupt(): void {
    if (!claims.tryFence()) return;
    interruptMainThread(PROBE);
    claims.unfence();
  }

  void new WriteBuffer(Fd.REPORTS, data.writeBuffer).flushWhenStale();
  const watcher = new Watcher(watchState, { interrupt, onTick });
  const resident: ResidentWatcher = new ResidentWatcher(watchState, {
    interrupt: () => watcher.interrupt(),
    stop,
  });
  new (builtin("net").Socket)({ fd: Fd.REQUESTS, readable: true, writable: false })
    .on("data", frameReader(onRequest))
    .on("error", () => {})
    .on("close", () => killTree(process.pid));
  threads.parentPort?.postMessage(WAKE_UP);
}
