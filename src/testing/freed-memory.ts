import { visitObjects } from "../internal/serialize/clone.ts";
import { BufferRecord, blockRecordOf, type FreedRange } from "./records.ts";

/** What freed memory is filled with. */
export const FREED_FILL = 0xdd;

/** The freed block that `view` lies in. It goes by position first, so that it finds any subarray. */
function freedBlockOf(view: ArrayBufferView): FreedRange | undefined {
  const { buffer, byteOffset, byteLength } = view;
  if (byteLength === 0) return undefined;
  for (const range of BufferRecord.freedIn(buffer)) {
    if (byteOffset < range.start || byteOffset + byteLength > range.end) continue;
    if (!range.isReturned) return range;
    if (new Uint8Array(buffer, byteOffset, byteLength).every((byte) => byte === FREED_FILL)) return range;
  }
  const record = blockRecordOf(view);
  return record?.isLive === false ? record : undefined;
}

/** An object's values without its getters, which must run no more often in a test than elsewhere. */
function storedValues(object: object): unknown[] {
  if (Array.isArray(object)) return Object.values(object);
  return Object.keys(object).map((key) => Object.getOwnPropertyDescriptor(object, key)?.value);
}

/**
 * Looks for freed memory at any depth of `value`.
 *
 * @throws {MemoryCorruptedError} Saying that the block `misuse`, such as "was passed to a task".
 */
export function checkNotFreed(value: unknown, misuse: string): void {
  const check = (object: object): boolean => {
    const freed = ArrayBuffer.isView(object) ? freedBlockOf(object) : undefined;
    if (freed !== undefined) throw freed.report(`${misuse} after it was freed`);
    return true;
  };
  visitObjects(value, check, storedValues);
}
