// What a run sends back beside its outcome. A run's messages reach the pool in order, and before that outcome.

/** The types of message. */
export const Message = {
  /** A value that the task yielded. */
  VALUE: 0,
  /** A `UsageMessage`, for a run with `onReport`. */
  USAGE: 1,
} as const;

/** What a task used. It is a list of numbers, which is quickest, since each run of a burst may send one. */
export type UsageMessage = readonly [
  runMs: number,
  peakBytes: number,
  totalBytes: number,
  allocations: number,
  /** `NaN` if it was not measured. */
  peakMemoryBytes: number,
];

/** Is given each message of a run. */
export interface MessageReceiver {
  receive(type: number, value: unknown): void;
}
