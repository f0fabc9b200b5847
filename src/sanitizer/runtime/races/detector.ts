import { types } from "../../../platform/kinds.ts";
import type { RunWatch } from "../../../platform/sanitizer.ts";
import type { BlockRecord } from "../../../testing/records/block-record.ts";
import { recordOf, soleBlockOf } from "../known-views.ts";
import { filledSlots, SLOT_MASK } from "../slots.ts";
import { watchAtomics } from "./atomics.ts";
import { Cursor, elementBytesOf, type Race } from "./cursor.ts";
import { Shadow } from "./shadow.ts";
import { type Access, Timeline } from "./timeline.ts";

/** Hears of an access to `view` that races. */
export type OnRace = (view: ArrayBufferView, access: Access, race: Race) => never;

/** Finds data races on the shared blocks of testing allocators, while a testing pool has runs. */
export class RaceDetector {
  /** For each slot, the cursor that was used last. Its view is live, and its numbers are its shadow's. */
  readonly cursors: (Cursor | undefined)[] = filledSlots(undefined);
  readonly #timeline = new Timeline();
  readonly #onRace: OnRace;
  /** For each block that has been asked about. One that is not shared has none. */
  readonly #shadows = new WeakMap<BlockRecord, Shadow | null>();
  readonly #earlierCursors: (Cursor | undefined)[] = filledSlots(undefined);
  readonly #usedSlots: number[] = [];
  #allCursors = new WeakMap<Access, WeakMap<Shadow, Cursor>>();

  constructor(onRace: OnRace) {
    this.#onRace = onRace;
    watchAtomics((view) => {
      const { party } = this.#timeline.current;
      party.usedAtomics ||= types.isSharedArrayBuffer(view.buffer);
    });
  }

  /** Whether any access could race now. */
  get isActive(): boolean {
    return this.#timeline.pending > 0;
  }

  /** Whether accesses to `view`, which has this record, must be recorded now. */
  watches(view: ArrayBufferView, record: BlockRecord | undefined): boolean {
    return this.isActive && this.#shadowOf(record ?? soleBlockOf(view)) !== null;
  }

  watchRun(taskName: string, number: number): RunWatch | undefined {
    return this.#timeline.submit(taskName, number, () => this.#dropCursors());
  }

  beginTest(): void {
    this.#timeline.forgetAtomics();
  }

  /** Whether `view` is in the slot, and so is live. Many places take turns between two, so it may bring one back. */
  recalls(view: ArrayBufferView, slot: number): boolean {
    const [last, earlier] = [this.cursors[slot], this.#earlierCursors[slot]];
    if (earlier?.view !== view || last?.view === view) return last?.view === view;
    this.cursors[slot] = earlier;
    this.#earlierCursors[slot] = last;
    return true;
  }

  /** Records that `place` reads or writes these elements of a live view. */
  touch(view: ArrayBufferView, start: number, end: number, isWrite: boolean, place: number): void {
    if (!this.isActive) return;
    let cursor = this.cursors[place & SLOT_MASK];
    if (!(cursor?.isFor(view, place) && cursor.access.isWrite === isWrite))
      cursor = this.#findCursor(view, isWrite, place);
    const race = cursor?.record(start, end);
    if (race !== undefined) this.#onRace(view, (cursor as Cursor).access, race);
  }

  clearCache(): void {
    for (const slot of this.#usedSlots) this.cursors[slot] = this.#earlierCursors[slot] = undefined;
    this.#usedSlots.length = 0;
  }

  #findCursor(view: ArrayBufferView, isWrite: boolean, place: number): Cursor | undefined {
    const shadow = this.#shadowOf(recordOf(view) ?? soleBlockOf(view));
    if (shadow === null) return undefined;
    if (shadow.prepare(elementBytesOf(view), this.#timeline.period)) this.#dropCursors();
    const access = this.#timeline.access(place, isWrite);
    let cursor = this.#allCursors.get(access)?.get(shadow);
    if (cursor === undefined) {
      cursor = new Cursor(access, place, shadow, this.#timeline);
      this.#allCursors.set(access, (this.#allCursors.get(access) ?? new WeakMap()).set(shadow, cursor));
    }
    cursor.aimAt(view);
    const slot = place & SLOT_MASK;
    if (this.cursors[slot] === undefined) this.#usedSlots.push(slot);
    this.#earlierCursors[slot] = this.cursors[slot];
    this.cursors[slot] = cursor;
    return cursor;
  }

  /** Blocks that were cut from another use its shadow, since a view of either reaches the same bytes. */
  #shadowOf(record: BlockRecord | undefined): Shadow | null {
    if (record === undefined) return null;
    if (record.parent !== undefined) return this.#shadowOf(record.parent);
    let shadow = this.#shadows.get(record);
    if (shadow !== undefined) return shadow;
    shadow = types.isSharedArrayBuffer(record.block.buffer) ? new Shadow(record.start, record.end) : null;
    this.#shadows.set(record, shadow);
    return shadow;
  }

  #dropCursors(): void {
    this.clearCache();
    this.#allCursors = new WeakMap();
  }
}
