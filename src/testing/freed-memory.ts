import { findRecords } from "../allocator/watcher.ts";
import { visitObjects } from "../internal/serialize/clone.ts";
import { types } from "../platform/kinds.ts";
import { blockRecordOf } from "./records/block-record.ts";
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

/** The shared views and the shared buffers at any depth of `value`. */
function sharedMemoryIn(value: unknown): object[] {
  const found: object[] = [];
  const step = (object: object): boolean => {
    if (types.isSharedArrayBuffer(ArrayBuffer.isView(object) ? object.buffer : object)) found.push(object);
    return true;
  };
  visitObjects(value, step, storedValues);
  return found;
}

/** Makes the shared memory of `clone` known as that of `value` is. It is the same memory, in other objects. */
export function shareRecords(value: unknown, clone: unknown): void {
  const originals = sharedMemoryIn(value);
  const clones = originals.length > 0 ? sharedMemoryIn(clone) : [];
  // A getter has added one, so they cannot be paired.
  if (clones.length !== originals.length) return;
  const share = (original: object, twin: object, record = findRecords()?.get(original)): void => {
    if (record !== undefined) findRecords()?.set(twin, record);
  };
  for (const [index, original] of originals.entries()) {
    const twin = clones[index] as ArrayBufferView;
    if (ArrayBuffer.isView(original)) {
      share(original, twin, (blockRecordOf(original) ?? blockAround(original)) as object | undefined);
      share(original.buffer, twin.buffer);
    } else {
      share(original, twin);
    }
  }
}
