import { types } from "../../../platform/kinds.ts";
import type { RunWatch } from "../../../platform/sanitizer.ts";
import type { BlockRecord } from "../../../testing/records/block-record.ts";
import { recordOf } from "../known-views.ts";
import { CACHE_SLOTS, slotOf } from "../names.ts";
import { Cursor, elementBytesOf, type Race } from "./cursor.ts";
import { Shadow } from "./shadow.ts";
import { type Access, Timeline } from "./timeline.ts";

/** Hears of an access to `view` that races. */
export type OnRace = (view: ArrayBufferView, access: Access, race: Race) => never;

/** Finds data races on the shared blocks of testing allocators, while a testing pool has runs. */
export class RaceDetector {
  readonly #timeline = new Timeline();
  readonly #onRace: OnRace;
  /** For each block that has been asked about. One that is not shared has none. */
  readonly #shadows = new WeakMap<BlockRecord, Shadow | null>();
  /** For each slot, the cursor that was used last. */
  readonly #lastCursors = new Array<Cursor | undefined>(CACHE_SLOTS).fill(undefined);
  #cursors: WeakMap<Access, WeakMap<Shadow, Cursor>> | undefined = undefined;

  constructor(onRace: OnRace) {
    this.#onRace = onRace;
  }

  /** Whether any access could race now. */
  get isActive(): boolean {
    return this.#timeline.pending > 0;
  }

  /** Whether accesses to this block must be recorded now. */
  watches(record: BlockRecord | undefined): boolean {
    return this.isActive && this.#shadowOf(record) !== null;
  }

  watchRun(taskName: string, number: number): RunWatch | undefined {
    return this.#timeline.submit(taskName, number, () => this.#dropCursors());
  }

  beginTest(): void {
    this.#timeline.forgetAtomics();
  }

  /** Notes that whoever is at work has passed `view` to a function of `Atomics`. */
  noteAtomics(view: ArrayBufferView): void {
    const { party } = this.#timeline.current;
    party.usedAtomics ||= types.isSharedArrayBuffer(view.buffer);
  }

  /** Records that `place` reads or writes these elements of a live view. */
  touch(view: ArrayBufferView, start: number, end: number, isWrite: boolean, place: number): void {
    if (!this.isActive) return;
    let cursor = this.#lastCursors[slotOf(place)];
    const isCurrent =
      cursor?.view === view &&
      cursor.access.place === place &&
      cursor.access.isWrite === isWrite &&
      cursor.access.span === this.#timeline.current &&
      cursor.version === cursor.shadow.version;
    if (!isCurrent) cursor = this.#findCursor(view, isWrite, place);
    const race = cursor?.record(start, end);
    if (race !== undefined) this.#onRace(view, (cursor as Cursor).access, race);
  }

  #findCursor(view: ArrayBufferView, isWrite: boolean, place: number): Cursor | undefined {
    const shadow = this.#shadowOf(recordOf(view));
    if (shadow === null) return undefined;
    shadow.prepare(elementBytesOf(view));
    const access = this.#timeline.access(place, isWrite);
    this.#cursors ??= new WeakMap();
    let cursor = this.#cursors.get(access)?.get(shadow);
    if (cursor?.version !== shadow.version) {
      cursor = new Cursor(access, shadow, this.#timeline);
      this.#cursors.set(access, (this.#cursors.get(access) ?? new WeakMap()).set(shadow, cursor));
    }
    cursor.aimAt(view);
    this.#lastCursors[slotOf(place)] = cursor;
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

  /** They keep blocks alive. */
  #dropCursors(): void {
    if (this.#cursors !== undefined) this.#lastCursors.fill(undefined);
    this.#cursors = undefined;
  }
}
