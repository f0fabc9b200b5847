import { findRecords } from "../../allocator/watcher.ts";
import { defineHidden, MemoryCorruptedError } from "../../common/errors.ts";
import { withArticle } from "../../common/text.ts";
import {
  type FaultWatch,
  findSanitizer,
  type RunWatch,
  SANITIZER,
  type Sanitizer,
} from "../../platform/sanitizer.ts";
import { captureCallSite } from "../../platform/stack/capture.ts";
import { describeTopFrame } from "../../platform/stack/frame.ts";
import { userStack, withoutHelpers } from "../../platform/stack/user-frames.ts";
import { forEachView } from "../../testing/freed-memory.ts";
import { FaultWatches } from "./fault-watch.ts";
import { describeView, recordOf } from "./known-views.ts";
import { RaceDetector } from "./races/detector.ts";
import { describeRace } from "./races/report.ts";
import { filledSlots, SLOT_MASK } from "./slots.ts";

/** An object, since a comparison that has seen only objects is the fastest. */
const NO_VIEW = {};

/** What the checks of one thread share, whichever copy of the runtime they use. */
export class ThreadState implements Sanitizer {
  /** For each slot, a view that was found to be live, and needs no other check. It is cleared when any block ends. */
  readonly liveViews: object[] = filledSlots(NO_VIEW);
  /** For each slot, the least and the most that its view can hold. Until a store asks, nothing fits. */
  readonly limits: Float64Array = new Float64Array((SLOT_MASK + 1) * 2);
  readonly watches: FaultWatches = new FaultWatches();
  readonly races: RaceDetector = new RaceDetector((view, access, race) => {
    const { headline, other, advice } = describeRace(view, access, race);
    return this.fail(headline, view, advice, other);
  });
  /** The view that each slot had before, since many places take turns between two. */
  readonly #earlierViews = filledSlots(NO_VIEW);
  readonly #usedSlots: number[] = [];
  #willClear = false;

  /** This thread's state, which is created if there is none. */
  static get(): ThreadState {
    if (findSanitizer() === undefined)
      Object.defineProperty(globalThis, SANITIZER, { value: new ThreadState() });
    return findSanitizer() as ThreadState;
  }

  /** Whether `view` may be used. If so, it is put into the slot of `place`, unless it is watched for races. */
  isLive(view: ArrayBufferView, place: number): boolean {
    const slot = place & SLOT_MASK;
    const cached = this.liveViews[slot] as object;
    if (view === cached || (this.races.isActive && this.races.recalls(view, slot))) return true;
    if (view !== this.#earlierViews[slot]) {
      const record = recordOf(view);
      if (record?.isLive === false) return false;
      if (this.races.watches(view, record)) return true;
    }
    if (cached === NO_VIEW) this.#useSlot(slot);
    this.#earlierViews[slot] = cached;
    this.liveViews[slot] = view;
    this.limits[slot * 2] = Number.NaN;
    return true;
  }

  /** Throws the fault for an `action`, such as "Read of index 3 of", on a view that is not live. */
  useAfterFree(view: ArrayBufferView, action: string): never {
    this.fail(`${action} ${describeView(view)} that was freed`, view);
  }

  /** Throws a fault whose stack starts at the access. `other` names the other access of a race. */
  fail(headline: string, view: ArrayBufferView, advice?: string, other?: string): never {
    const stack = userStack(withoutHelpers(captureCallSite()));
    const details = [other ?? [], recordOf(view)?.history() ?? [], advice ?? []].flat();
    const error = new MemoryCorruptedError(
      [headline, `at ${describeTopFrame(stack)}`, ...details].join("\n  "),
    );
    // Without the message's own "at" line, which a runner would take for a frame.
    defineHidden(error, "stack", `${error.name}: ${[headline, ...details].join("\n  ")}\n${stack}`);
    this.watches.add(error);
    throw error;
  }

  checkPassed(value: unknown, to: string): void {
    const check = (view: ArrayBufferView): void => {
      if (recordOf(view)?.isLive === false) this.useAfterFree(view, `Call of ${to} with`);
    };
    if (ArrayBuffer.isView(value)) check(value);
    else if (findRecords() !== undefined) forEachView(value, check);
  }

  checkOwned(block: ArrayBufferView, owner: string): void {
    if (!this.isLive(block, 0)) this.fail(`Use of ${withArticle(owner)} whose memory was freed`, block);
  }

  clearCache(): void {
    for (const slot of this.#usedSlots) this.liveViews[slot] = this.#earlierViews[slot] = NO_VIEW;
    this.#usedSlots.length = 0;
    this.races.clearCache();
  }

  watchFaults(isLate: boolean): FaultWatch {
    this.races.beginTest();
    return this.watches.watch(isLate);
  }

  watchRun(taskName: string, number: number): RunWatch | undefined {
    // Shared views must leave the cache, which would let their accesses pass unseen.
    if (!this.races.isActive) this.clearCache();
    return this.races.watchRun(taskName, number);
  }

  #useSlot(slot: number): void {
    this.#usedSlots.push(slot);
    if (this.#willClear) return;
    this.#willClear = true;
    // The cache must not keep memory alive. Fake timers leave promises alone.
    void Promise.resolve().then(() => {
      this.#willClear = false;
      this.clearCache();
    });
  }
}
