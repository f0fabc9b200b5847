import type { Transferable } from "../../pool/pool.ts";
import type { WatchState } from "../memory-limit/watch-state.ts";

/** What every runner is started with. */
export interface RunnerData {
  /** How many pools lie between this thread and the main one. */
  readonly depth: number;
  /** The file that holds the pool's copy of the library. */
  readonly home: string;
}

/** The far end of a pool's link: where a runner finds its orders and leaves their outcomes. */
export interface Desk {
  /** The claimed order. */
  readonly kind: number;
  readonly taskId: number;
  readonly timeoutMs: number;
  readonly maxBytes: number;
  readonly maxMemoryBytes: number;
  /** Shared with whoever watches this thread's memory. */
  readonly watchState: WatchState;

  /** Has `onNews` called when there may be an order, or a request to stop. */
  listen(onNews: () => void): void;
  /** Claims the next order, so that the pool cannot take it back. `false` means to wait for news. */
  claim(): boolean;
  /** Sends what has been published, since the runner is about to wait. */
  flush(): void;
  readInput(): unknown;
  isStopRequested(): boolean;
  /** Notes that the task is about to be called, after which it must never go to another thread. */
  start(startedAtMs: number): void;
  /** Notes that the task is over, though its outcome has to wait. */
  stopClock(): void;
  /** @throws When the value cannot cross. */
  putOutcome(value: unknown, transfer?: readonly Transferable[]): void;
  /** Makes the outcome a throw, with as much of it as can cross. */
  putThrow(thrown: unknown): void;
  /** Gives the outcome to the pool. */
  publish(hasThrown: boolean): void;
  /** Ends the thread at once, with no more of its code run. The watch state says why. */
  halt(): void;
}
