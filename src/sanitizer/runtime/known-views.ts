import { findRecords } from "../../allocator/watcher.ts";
import { withArticle } from "../../common/text.ts";
import { isBuffer } from "../../platform/bytes.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import type { BlockRecord } from "../../testing/records/block-record.ts";
import { type BufferRecord, blockAround } from "../../testing/records/buffer-record.ts";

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

/** The block of a view of a whole buffer, such as `new DataView(block.buffer)`, if that has only one. */
export function soleBlockOf(view: ArrayBufferView): BlockRecord | undefined {
  const ranges = (findRecords()?.get(view.buffer) as BufferRecord | undefined)?.parts.ranges;
  return ranges?.length === 1 ? ranges[0]?.value : undefined;
}

function offsetOf(view: ArrayBufferView): number {
  try {
    return view.byteOffset;
  } catch {
    // A DataView whose buffer was detached.
    return 0;
  }
}
