import { viewOf } from "../allocator/blocks/block.ts";
import { isBuffer, NodeBuffer, writeUtf8 } from "../platform/bytes.ts";

/** The most bytes that one UTF-16 code unit takes as UTF-8. */
export const MAX_BYTES_PER_UNIT = 3;

/** Up to this many characters, a loop is faster than the encoder: 6 ns for three of them, against 60 or more. */
const SHORT_TEXT = 32;

/** Writes `text` to `target`, which has room for it, and returns where it ends. A lone surrogate becomes U+FFFD. */
export function encodeInto(text: string, target: Uint8Array, start: number): number {
  const { length } = text;
  let index = 0;
  let at = start;
  for (; index < length && length <= SHORT_TEXT; index++) {
    const code = text.charCodeAt(index);
    if (code < 0x80) {
      target[at++] = code;
    } else {
      if (code >= 0x800) break;
      target[at++] = 0xc0 | (code >> 6);
      target[at++] = 0x80 | (code & 0x3f);
    }
  }
  return index === length ? at : start + writeUtf8(text, target, start);
}

/** The same bytes as a `Buffer`. A browser has none, and there they stay as they are. */
export function asBuffer(bytes: Uint8Array): Buffer {
  if (NodeBuffer === undefined || isBuffer(bytes)) return bytes as Buffer;
  if (bytes.length === 0) return NodeBuffer.alloc(0);
  return viewOf<Buffer>(NodeBuffer, bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Decodes part of what `asBuffer` returned. Invalid bytes become U+FFFD, and a BOM is kept. */
export function decode(bytes: Buffer, start: number, end: number): string {
  if (NodeBuffer !== undefined) return bytes.toString("utf8", start, end);
  // A copy, because a browser's decoder refuses shared memory.
  return new TextDecoder("utf-8", { ignoreBOM: true }).decode(new Uint8Array(bytes.subarray(start, end)));
}
