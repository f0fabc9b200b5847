import { visitObjects } from "../internal/serialize/clone.ts";
import { types } from "../platform/kinds.ts";
import { blockRecordOf, records } from "./records/block-record.ts";
import { BufferRecord, blockAround, type FreedRange } from "./records/buffer-record.ts";
import { Fill } from "./records/fills.ts";

/** The freed block that `view` lies in. It goes by position first, so that it finds any subarray. */
function freedBlockOf(view: ArrayBufferView): FreedRange | undefined {
  const { buffer, byteOffset, byteLength } = view;
  if (byteLength === 0) return undefined;
  for (const range of BufferRecord.freedIn(buffer)) {
    if (byteOffset < range.start || byteOffset + byteLength > range.end) continue;
    if (!range.isReturned) return range;
    if (new Uint8Array(buffer, byteOffset, byteLength).every((byte) => byte === Fill.FREED)) return range;
  }
  const record = blockRecordOf(view) ?? blockAround(view);
  return record?.isLive === false ? record : undefined;
}

/** An object's values without its getters, which must run no more often in a test than elsewhere. */
function storedValues(object: object): unknown[] {
  if (Array.isArray(object)) return Object.values(object);
  return Object.keys(object).map((key) => Object.getOwnPropertyDescriptor(object, key)?.value);
}

/** Calls `visit` for each view at any depth of `value`. */
export function forEachView(value: unknown, visit: (view: ArrayBufferView) => void): void {
  const step = (object: object): boolean => {
    if (ArrayBuffer.isView(object)) visit(object);
    return true;
  };
  visitObjects(value, step, storedValues);
}

/**
 * Looks for freed memory at any depth of `value`.
 *
 * @throws {MemoryCorruptedError} Saying that the block `misuse`, such as "was passed to a task".
 */
export function checkNotFreed(value: unknown, misuse: string): void {
  forEachView(value, (view) => {
    const freed = freedBlockOf(view);
    if (freed !== undefined) throw freed.report(`${misuse} after it was freed`);
  });
}

function sharedViewsIn(value: unknown): ArrayBufferView[] {
  const views: ArrayBufferView[] = [];
  forEachView(value, (view) => types.isSharedArrayBuffer(view.buffer) && views.push(view));
  return views;
}

/** Makes the shared views of `clone` known as those of `value` are. They have the same memory, in other objects. */
export function shareRecords(value: unknown, clone: unknown): void {
  const views = sharedViewsIn(value);
  const clones = views.length > 0 ? sharedViewsIn(clone) : [];
  // A getter has added one, so they cannot be paired.
  if (clones.length !== views.length) return;
  for (const [index, view] of views.entries()) {
    const twin = clones[index] as ArrayBufferView;
    const record = blockRecordOf(view) ?? blockAround(view);
    if (record !== undefined) records().set(twin, record).set(twin.buffer, BufferRecord.of(view.buffer));
  }
}
