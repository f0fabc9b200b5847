// What a worker is told of a job beside its input. It crosses as one 32-bit word and a few numbers.
import { type Limits, NO_LIMITS } from "../pool/limits.ts";
import type { RunSettings } from "../pool/pool.ts";

/** What a pool can ask of a worker. A worker does its jobs one at a time, in order. */
export const Kind = {
  /** Run a task. */
  RUN: 0,
  /** Import a task and open what it uses. The input is the task's address. */
  LOAD: 1,
  /** Answer, to show that the worker has started. */
  PING: 2,
  /** Close what was opened. */
  CLOSE: 3,
} as const;

/** A decoded header. */
export interface JobHeader {
  kind: number;
  taskId: number;
  limits: Limits;
  /** Whether the run has an `onReport`. */
  isReported: boolean;
  /** Whether it has a `channel`. */
  isStreamed: boolean;
}

/** The word has the kind in its lowest bits, then flags, then the task's id. */
const KIND_MASK = 0b11;
const HAS_LIMITS = 0b100;
const IS_REPORTED = 0b1000;
const IS_STREAMED = 0b10000;
const TASK_SHIFT = 8;

/** Returns the word. If the job has limits, it writes those to `numbers`, from `at`. */
export function encodeHeader(
  kind: number,
  taskId: number,
  { limits, onReport, channel }: RunSettings,
  numbers: Float64Array | number[],
  at: number,
): number {
  const flags = (onReport === undefined ? 0 : IS_REPORTED) | (channel === undefined ? 0 : IS_STREAMED);
  const word = (taskId << TASK_SHIFT) | flags | kind;
  if (limits === NO_LIMITS) return word;
  numbers[at] = limits.timeoutMs;
  numbers[at + 1] = limits.maxBytes;
  numbers[at + 2] = limits.maxMemoryBytes;
  return word | HAS_LIMITS;
}

/** Reads what `encodeHeader` made. */
export function decodeHeader(word: number, numbers: ArrayLike<number>, at: number): JobHeader {
  const limits =
    word & HAS_LIMITS
      ? ({ timeoutMs: numbers[at], maxBytes: numbers[at + 1], maxMemoryBytes: numbers[at + 2] } as Limits)
      : NO_LIMITS;
  return {
    kind: word & KIND_MASK,
    taskId: word >>> TASK_SHIFT,
    limits,
    isReported: (word & IS_REPORTED) !== 0,
    isStreamed: (word & IS_STREAMED) !== 0,
  };
}
