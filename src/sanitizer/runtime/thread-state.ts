import { findRecords } from "../../allocator/watcher.ts";
import { defineHidden, MemoryCorruptedError } from "../../common/errors.ts";
import { withArticle } from "../../common/text.ts";
import { isBuffer } from "../../platform/bytes.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import { type FaultWatch, findSanitizer, SANITIZER, type Sanitizer } from "../../platform/sanitizer.ts";
import { captureCallSite } from "../../platform/stack/capture.ts";
import { describeTopFrame } from "../../platform/stack/frame.ts";
import { userStack, withoutHelpers } from "../../platform/stack/user-frames.ts";
import { forEachView } from "../../testing/freed-memory.ts";
import type { BlockRecord } from "../../testing/records/block-record.ts";
import { blockAround } from "../../testing/records/buffer-record.ts";
import { FaultWatches } from "./fault-watch.ts";
import { CACHE_SLOTS } from "./names.ts";

/** An object, since a comparison that has seen only objects is the fastest. */
const NO_VIEW = {};

function emptySlots(): object[] {
  return Array.from({ length: CACHE_SLOTS }, () => NO_VIEW);
}

/** `a Uint32Array`. */
export function describeView(view: ArrayBufferView): string {
  return withArticle(isBuffer(view) ? "Buffer" : (typedArrayName(view) ?? "DataView"));
}

/** The record of the block that `view` is a view of. One that is found by its place is known from then on. */
export function recordOf(view: ArrayBufferView): BlockRecord | undefined {
  const records = findRecords();
  const known = records?.get(view) as BlockRecord | undefined;
  // Guard bytes come before every block. Asking first spares a small array the making of its buffer.
  if (known !== undefined || records === undefined || offsetOf(view) === 0) return known;
  const found = blockAround(view);
  if (found !== undefined) records.set(view, found as object);
  return found;
}

function offsetOf(view: ArrayBufferView): number {
  try {
    return view.byteOffset;
  } catch {
    // A DataView whose buffer was detached.
    return 0;
  }
}

/** What the checks of one thread share, whichever copy of the runtime they use. */
export class ThreadState implements Sanitizer {
  /** For each slot, a view that was found to be live. It is cleared when any block ends. */
  readonly liveViews: object[] = emptySlots();
  /** For each slot, the least and the most that its view can hold. Until a store asks, nothing fits. */
  readonly limits: Float64Array = new Float64Array(CACHE_SLOTS * 2);
  readonly watches: FaultWatches = new FaultWatches();
  /** The view that each slot had before, since many places take turns between two. */
  readonly #earlierViews = emptySlots();
  readonly #usedSlots: number[] = [];
  #willClear = false;

  /** This thread's state, which is created if there is none. */
  static get(): ThreadState {
    if (findSanitizer() === undefined)
      Object.defineProperty(globalThis, SANITIZER, { value: new ThreadState() });
    return findSanitizer() as ThreadState;
  }

  /** Whether `view` may be used. If so, it is put into `slot`. */
  isLive(view: ArrayBufferView, slot: number): boolean {
    const cached = this.liveViews[slot] as object;
    if (view === cached) return true;
    if (view !== this.#earlierViews[slot] && recordOf(view)?.isLive === false) return false;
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

  /** Throws a fault whose stack starts at the access. */
  fail(headline: string, view: ArrayBufferView, ...advice: string[]): never {
    const stack = userStack(withoutHelpers(captureCallSite()));
    const details = [...(recordOf(view)?.history() ?? []), ...advice];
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
  }

  watchFaults(isLate: boolean): FaultWatch {
    return this.watches.watch(isLate);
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
