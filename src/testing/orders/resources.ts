// Testing resources whose runs and sends go on only when a schedule picks them.
import type { Allocator } from "../../allocator/allocator.ts";
import { checkedChannel } from "../../channel/channel.ts";
import type { TrackingChannel } from "../../channel/tracking.ts";
import { unlessAborted, watchAbort } from "../../internal/calls/abort.ts";
import { asyncEnding } from "../../internal/calls/calls.ts";
import { Gate } from "../../internal/calls/gate.ts";
import { warn } from "../../internal/warn.ts";
import { nowMs } from "../../platform/clock.ts";
import { captureCallSite } from "../../platform/stack/capture.ts";
import type { InlinePool } from "../../pool/inline.ts";
import { type Crossing, type InlineThread, runInline } from "../../pool/inline-thread.ts";
import { ParentScratch } from "../../pool/parent-scratch.ts";
import { PerThreadValues } from "../../pool/per-thread.ts";
import { checkedRun } from "../../pool/pool.ts";
import { interceptAllocations } from "../failing.ts";
import { type TestResources, testingAllocator, testingChannel } from "../resources.ts";
import { type StepHooks, steppedTask } from "../task-steps.ts";
import { inlineTestingPool } from "../testing-pool.ts";
import type { Call, Schedule } from "./schedule.ts";

/** A generator's first step belongs to the turn that started its run. Each later one needs a turn of its own. */
function stepsInTurn(schedule: Schedule, call: Call): StepHooks {
  let hasTurn = true;
  return {
    isAsync: true,
    call: (step) => step(),
    async resume(step, isClosing) {
      if (isClosing) return await step();
      if (!hasTurn) await schedule.turn(call);
      hasTurn = false;
      let verb = "failed";
      try {
        const result = await step();
        verb = result.done ? "finished" : "yielded";
        return result;
      } finally {
        schedule.leave(call, verb);
      }
    },
  };
}

/** As on real threads, runs wait for a free one, and each has its own scratch memory and `perThread` values. */
function scheduledPool(
  schedule: Schedule,
  concurrency: number,
  scratch: Allocator,
  cross: Crossing,
): InlinePool {
  const gate = new Gate({ noun: "task", concurrency });
  const threads: InlineThread[] = [];
  const freeThreads: InlineThread[] = [];
  let runs = 0;

  function addThread(): InlineThread {
    const perThread = new PerThreadValues(undefined);
    // The schedule gives the event loop its turns. A turn of the thread's own would let another call in.
    const thread = { scratch: new ParentScratch(scratch), perThread, cross, pause: async () => {} };
    threads.push(thread);
    return thread;
  }

  return {
    concurrency,
    run: checkedRun((task, input, settings) => {
      const { signal, priority } = settings;
      const call: Call = { kind: "run", number: ++runs, task: task.name, signal, site: captureCallSite() };
      const stepped = steppedTask(task, stepsInTurn(schedule, call));
      const calledAtMs = nowMs();
      const start = async () => {
        const thread = freeThreads.pop() ?? addThread();
        const picksBefore = schedule.picks.length;
        // A real thread would have started it by the time that another call has ended.
        let isUnderWay = false;
        const unwatch =
          signal &&
          watchAbort(signal, () => {
            isUnderWay = schedule.picks.length > picksBefore;
          });
        let verb = "failed";
        try {
          await schedule.turn(call);
          const result = await runInline(thread, stepped, input, settings, calledAtMs, isUnderWay);
          verb = "finished";
          return result;
        } finally {
          unwatch?.();
          freeThreads.push(thread);
          schedule.leave(call, verb);
        }
      };
      return gate.admit(signal, 0, start, priority);
    }),
    ...asyncEnding(async () => {
      for (const { perThread } of threads) await perThread.closeInTime().catch(warn);
    }),
  };
}

function scheduledChannel(schedule: Schedule): TrackingChannel<unknown> {
  const messages: unknown[] = [];
  const send = checkedChannel(async (message, signal) => {
    const call: Call = { kind: "send", number: messages.push(message), site: captureCallSite() };
    try {
      await unlessAborted(signal, schedule.turn(call));
    } finally {
      schedule.leave(call, "resolved");
    }
  });
  // A tracker would keep them in the order in which their sends resolve.
  return Object.assign(testingChannel(send), { messages: () => [...messages] });
}

/** The resources of one order. */
export function scheduledResources(
  schedule: Schedule,
  threads: number,
  parent: Allocator | undefined,
): TestResources {
  return {
    allocator: testingAllocator(parent),
    pool: inlineTestingPool({
      wrap: (scratch) => interceptAllocations(scratch, () => schedule.progress++),
      open: (scratch, cross) => scheduledPool(schedule, threads, scratch, cross),
    }),
    channel: scheduledChannel(schedule),
  };
}
