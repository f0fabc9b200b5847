// A `String` key comes as text or as a range of bytes. A table wants it in a `DataView`, to read four bytes at a time.
import { encodeInto, MAX_BYTES_PER_UNIT } from "../utf8.ts";

const SCRATCH_BYTES = /* @__PURE__ */ new Uint8Array(4096);

/** Where a short key is put, so that a lookup allocates nothing. No call reads another's. */
export const SCRATCH: DataView = /* @__PURE__ */ dataViewOf(SCRATCH_BYTES);

/** Up to this many bytes, copying them is faster than making a view of them. */
const SHORT_BYTES = 128;

/** All of `bytes`, not copied. */
export function dataViewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Encodes `text` into `SCRATCH`, and returns its length in bytes. Returns -1 if it might not fit. */
export function loadText(text: string): number {
  return text.length * MAX_BYTES_PER_UNIT > SCRATCH_BYTES.length ? -1 : encodeInto(text, SCRATCH_BYTES, 0);
}

/** A view that starts with the bytes from `start` to `end`. For a short key it is `SCRATCH`. */
export function loadBytes(bytes: Uint8Array, start: number, end: number): DataView {
  const length = end - start;
  if (length > SHORT_BYTES) return new DataView(bytes.buffer, bytes.byteOffset + start, length);
  let at = 0;
  for (let from = start; at + 4 <= length; at += 4, from += 4) {
    const low = (bytes[from] as number) | ((bytes[from + 1] as number) << 8);
    SCRATCH.setInt32(
      at,
      low | ((bytes[from + 2] as number) << 16) | ((bytes[from + 3] as number) << 24),
      true,
    );
  }
  for (; at < length; at++) SCRATCH_BYTES[at] = bytes[start + at] as number;
  return SCRATCH;
}
