import { viewOf } from "../allocator/blocks/block.ts";
import { isBuffer, NodeBuffer, utf8Length, writeUtf8 } from "../platform/bytes.ts";

/** The most bytes that one UTF-16 code unit takes as UTF-8. */
export const MAX_BYTES_PER_UNIT = 3;

/** Up to this length, a loop is faster than a call into native code. */
const SHORT_TEXT = 64;

function encodeNatively(text: string, target: Uint8Array, start: number): number {
  const end = start + utf8Length(text);
  writeUtf8(text, target.subarray(start, end));
  return end;
}

function encodeFrom(text: string, first: number, target: Uint8Array, start: number): number {
  let at = start;
  for (let index = first; index < text.length; index++) {
    let code = text.codePointAt(index) as number;
    if (code < 0x80) {
      target[at++] = code;
      continue;
    }
    if (code >= 0xd800 && code <= 0xdfff) code = 0xfffd;
    if (code > 0xffff) index++;
    const following = code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
    target[at++] = (0xff80 >> following) | (code >> (6 * following));
    for (let shift = 6 * (following - 1); shift >= 0; shift -= 6)
      target[at++] = 0x80 | ((code >> shift) & 0x3f);
  }
  return at;
}

/** Writes `text` to `target`, which has room for it, and returns where it ends. A lone surrogate becomes U+FFFD. */
export function encodeInto(text: string, target: Uint8Array, start: number): number {
  const { length } = text;
  if (length > SHORT_TEXT) return encodeNatively(text, target, start);
  for (let index = 0; index < length; index++) {
    const code = text.charCodeAt(index);
    if (code >= 0x80) return encodeFrom(text, index, target, start + index);
    target[start + index] = code;
  }
  return start + length;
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
