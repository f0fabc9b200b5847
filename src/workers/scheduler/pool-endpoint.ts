// All that differs between a pool of threads and a pool of processes. The rules are the scheduler's.
import type { Lane } from "./in-flight-runs.ts";
import type { Run } from "./run.ts";

/** How far a run has got. A link may learn of it late, but knows all by the time that it reports a death. */
export const Stage = { WAITING: 0, CLAIMED: 1, STARTED: 2, DONE: 3 } as const;

/** How a thread or process ended. */
export interface Death {
  /** For an error's message. */
  readonly why: string;
  /** What it threw, if that was how. */
  readonly options: ErrorOptions | undefined;
  /** What its task held, if it was stopped for passing `maxMemoryBytes`; otherwise 0. */
  readonly heldBytes: number;
}

/** What a link reports. */
export interface LinkOwner {
  readonly lane: Lane;
  /** A run may have finished. */
  changed(): void;
  /** The other side is gone. Nothing is called after this. */
  exited(death: Death): void;
}

/** The way to one thread or process, which works through its lane in order. */
export interface Link {
  /**
   * Hands over a run, in `run.slot`. `false` means that its input needs more than `roomBytes`.
   *
   * @throws When the input cannot cross.
   */
  send(run: Run, roomBytes: number): boolean;
  /** Makes sure that the other side sees what was sent. With `maySpin`, it may spin for more. */
  flush(maySpin: boolean): void;
  /** Asks for `changed` when the next run finishes. Until then the owner has been looking for itself. */
  listen(): void;
  /** Sets whether it keeps the program alive. */
  hold(isHeld: boolean): void;
  stageOf(run: Run): number;
  /** At least how long a task with a timeout has been running; 0 if it is not. */
  ranMs(run: Run): number;
  /** Whether the outcome of a run that is done is an encoded throw. */
  hasThrown(run: Run): boolean;
  /** Takes that outcome. Runs are asked for in order, once each. */
  outcomeOf(run: Run): unknown;
  /**
   * Takes back up to `count` of the lane's newest runs, stopping at one that is claimed, and says how
   * many: at once, or later. Nothing is sent or recalled meanwhile.
   */
  recall(count: number, done: (taken: number) => void): void;
  /** Tells the lane's last run, which is claimed, to stop. */
  signal(run: Run): void;
  /** Ends the other side. */
  kill(): void;
}

/** Where a pool's members come from. */
export interface Transport {
  /** What messages call a member. */
  readonly noun: "thread" | "process";
  /** Starts one. */
  connect(owner: LinkOwner): Link;
}
