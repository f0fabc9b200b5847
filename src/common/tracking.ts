import type { Leak } from "./errors.ts";
import type { NameOption } from "./options.ts";

/** The options that tracking allocators, pools and channels share. */
export interface TrackingOptions extends NameOption {
  /**
   * Records a stack for each allocation, run or send, so that a leak report can name its line. `true`
   * records all of them. `{ every: n }` records one in `n`, which is cheap enough for production. Default:
   * `false`.
   *
   * A tracking allocator keeps the stacks of its peak until the next one. With `true`, they keep the functions and
   * `this` values of their frames alive. With `every`, only their text is kept.
   */
  stacks?: boolean | { every: number } | undefined;
}

/** The leak checks that tracking allocators, pools and channels share. */
export interface LeakTracker {
  /** Lists what is outstanding, oldest first. */
  leaks(): Leak[];
  /** Throws a `LeakError` if anything is outstanding. */
  assertNoLeaks(): void;
}
