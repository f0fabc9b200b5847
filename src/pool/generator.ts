// The task's side of a run that yields values. The caller's side is in delivery.ts.

import { defineHidden } from "../common/errors.ts";
import { show } from "../common/text.ts";
import type { Transferable } from "./pool.ts";
import type { AnyGenerator, TaskContext } from "./task.ts";
import { sendResult } from "./transferring.ts";

/** The most values that a task may have yielded and its channel not yet taken. A power of two. */
export const MAX_VALUES_AHEAD = 64;

/** The task also waits once those values reach this size. */
const MAX_BYTES_AHEAD = 1024 * 1024;

/** Where a task's values go. Counts start at 0 for each run, and wrap as 32-bit integers do. */
export interface ValueSink {
  /** Copies a value and sends it on. It returns the rough size of the copy. */
  send(value: unknown, transfer?: readonly Transferable[]): number;
  /** How many values the channel has taken. If that is still `known`, it first waits for news of any kind. */
  delivered(known: number): number | Promise<number>;
}

/** Goes by shape, so that it knows what a compiler makes of a generator for an older engine. */
export function isGenerator(value: unknown): value is AnyGenerator {
  if (typeof value !== "object" || value === null || !("throw" in value && "next" in value)) return false;
  return typeof value.next === "function" && (Symbol.iterator in value || Symbol.asyncIterator in value);
}

/** The key of the task's name on the error below. It is a string, since a symbol would not cross from a worker. */
const REFUSED_TASK = "generatorWithoutChannel";

function noChannelError(taskName: string): TypeError {
  const error = new TypeError(
    `Task ${show(taskName)} is a generator, and its values would be lost. Use runStream, or pass { channel } to run`,
  );
  defineHidden(error, REFUSED_TASK, taskName);
  return error;
}

/** Whether `error` is a pool's refusal to run this generator task without a channel. */
export function isNoChannelError(error: unknown, taskName: string): boolean {
  return Object(error)[REFUSED_TASK] === taskName;
}

/**
 * Sends each value of `generator` to `sink`, and resolves to its result once all are delivered. If the run is to
 * stop, or a value cannot cross, it closes the generator, so that its `finally` blocks run.
 */
export async function runGenerator(
  generator: AnyGenerator,
  taskName: string,
  { throwIfAborted }: TaskContext,
  sink: ValueSink | undefined,
): Promise<unknown> {
  if (sink === undefined) throw noChannelError(taskName);
  const isAsync = Symbol.asyncIterator in generator;
  const sizes = new Array<number>(MAX_VALUES_AHEAD).fill(0);
  let sent = 0;
  let delivered = 0;
  let bytesAhead = 0;
  try {
    for (;;) {
      throwIfAborted();
      if (((sent - delivered) | 0) === MAX_VALUES_AHEAD || bytesAhead >= MAX_BYTES_AHEAD) {
        const answer = sink.delivered(delivered);
        const count = typeof answer === "number" ? answer : await answer;
        for (; delivered !== count; delivered = (delivered + 1) | 0)
          bytesAhead -= sizes[delivered & (MAX_VALUES_AHEAD - 1)] as number;
        continue;
      }
      const step = isAsync ? await generator.next() : generator.next();
      if (step.done) return step.value;
      const bytes = sendResult(step.value, sink.send);
      sizes[sent & (MAX_VALUES_AHEAD - 1)] = bytes;
      bytesAhead += bytes;
      sent = (sent + 1) | 0;
    }
  } catch (error) {
    // A `finally` block may yield too. Its values are dropped, and the rest of it still runs.
    let step = await generator.return(undefined);
    for (let left = MAX_VALUES_AHEAD; !step.done && left > 0; left--) step = await generator.next();
    throw error;
  } finally {
    // The run's timeout covers the last values too, and a pool holds those of one task for each worker at most.
    while (delivered !== sent) {
      throwIfAborted();
      delivered = await sink.delivered(delivered);
    }
  }
}
