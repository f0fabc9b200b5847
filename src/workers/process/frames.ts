// Frames on a pipe: a header of fixed size, then a payload. Both ends are one release on one machine.
import { builtin } from "../../platform/node.ts";

/** One frame. What `word` and `reals` mean depends on its type. */
export interface Frame {
  readonly type: number;
  /** The job that it is about. */
  readonly number: number;
  readonly word: number;
  readonly reals: readonly number[];
  readonly payload: Uint8Array;
}

/** The payload's size is a real, then come the type, the count of reals, the number and the word. */
const HEADER_BYTES = 18;
const SLAB_BYTES = 64 * 1024;
/** A larger payload is written as it is, and not copied. */
const MAX_COPIED_BYTES = 8 * 1024;

const NO_BYTES = /* @__PURE__ */ new Uint8Array();
const NO_REALS: readonly number[] = [];

/** Gathers frames, so that many take one write. */
export class FrameWriter {
  #slab = Buffer.alloc(0);
  #start = 0;
  #end = 0;
  readonly #chunks: Uint8Array[] = [];

  add(type: number, number: number, word = 0, reals = NO_REALS, payload: Uint8Array = NO_BYTES): void {
    const isCopied = payload.length <= MAX_COPIED_BYTES;
    if (this.#end + HEADER_BYTES + 8 * reals.length + (isCopied ? payload.length : 0) > this.#slab.length) {
      this.#cut();
      this.#slab = Buffer.allocUnsafeSlow(SLAB_BYTES);
      this.#start = this.#end = 0;
    }
    const slab = this.#slab;
    let at = slab.writeDoubleLE(payload.length, this.#end);
    slab[at++] = type;
    slab[at++] = reals.length;
    at = slab.writeInt32LE(word, slab.writeInt32LE(number, at));
    for (const real of reals) at = slab.writeDoubleLE(real, at);
    if (isCopied) slab.set(payload, at);
    this.#end = isCopied ? at + payload.length : at;
    if (isCopied) return;
    this.#cut();
    this.#chunks.push(payload);
  }

  /** Gives what has gathered to `write`, which may keep it. */
  flush(write: (chunk: Uint8Array) => unknown): void {
    this.#cut();
    for (const chunk of this.#chunks) write(chunk);
    this.#chunks.length = 0;
  }

  #cut(): void {
    if (this.#end > this.#start) this.#chunks.push(this.#slab.subarray(this.#start, this.#end));
    this.#start = this.#end;
  }
}

/** A `write` for a child's pipe, which returns once the system has all of the chunk. */
export function blockingWriter(fd: number): (chunk: Uint8Array) => void {
  const { writeSync } = builtin("fs");
  return (chunk) => {
    try {
      for (let at = 0; at < chunk.length; ) at += writeSync(fd, chunk, at);
    } catch (error) {
      // The parent is gone, and this process is about to be.
      if ((error as NodeJS.ErrnoException).code !== "EPIPE") throw error;
    }
  };
}

function sizeAt(bytes: Buffer, at: number): number {
  return HEADER_BYTES + 8 * (bytes[at + 9] as number) + bytes.readDoubleLE(at);
}

function frameAt(bytes: Buffer, start: number, end: number): Frame {
  const reals: number[] = [];
  let at = start + HEADER_BYTES;
  for (let left = bytes[start + 9] as number; left > 0; left--, at += 8) reals.push(bytes.readDoubleLE(at));
  return {
    type: bytes[start + 8] as number,
    number: bytes.readInt32LE(start + 10),
    word: bytes.readInt32LE(start + 14),
    reals,
    payload: at === end ? NO_BYTES : new Uint8Array(bytes.buffer, bytes.byteOffset + at, end - at),
  };
}

/** A buffer that begins with `start`, and has room for the rest of that frame. */
function atFullSize(start: Buffer): Buffer {
  const size = sizeAt(start, 0);
  if (start.length === size) return start;
  const bytes = Buffer.allocUnsafeSlow(size);
  start.copy(bytes);
  return bytes;
}

/** Cuts the chunks of a pipe into frames. */
export class FrameReader {
  readonly #onFrame: (frame: Frame) => void;
  /** The start of a header. */
  #rest: Buffer | undefined;
  /** A frame that spans chunks, unless it is being skipped. It gets its full size with its second chunk. */
  #partial: Buffer | undefined;
  #missingBytes = 0;

  constructor(onFrame: (frame: Frame) => void) {
    this.#onFrame = onFrame;
  }

  /** How much of a frame that spans chunks has yet to come. `read` keeps no chunk that is at most this long. */
  get missingBytes(): number {
    return this.#missingBytes;
  }

  /** The frame of which only the start has come. */
  get unfinished(): { readonly number: number; readonly bytes: number } | undefined {
    return this.#partial && { number: this.#partial.readInt32LE(10), bytes: sizeAt(this.#partial, 0) };
  }

  /** Discards the unfinished frame, and the rest of it as it comes. */
  skip(): void {
    this.#partial = undefined;
  }

  /** Passes on each frame that `chunk` completes. `false` means that all of it lay within an unfinished one. */
  read(chunk: Buffer): boolean {
    const bytes = this.#rest === undefined ? chunk : Buffer.concat([this.#rest, chunk]);
    let at = Math.min(this.#missingBytes, bytes.length);
    if (at > 0) {
      this.#partial &&= atFullSize(this.#partial);
      const partial = this.#partial;
      if (partial !== undefined) bytes.copy(partial, partial.length - this.#missingBytes);
      this.#missingBytes -= at;
      if (this.#missingBytes > 0) return false;
      this.#partial = undefined;
      if (partial !== undefined) this.#onFrame(frameAt(partial, 0, partial.length));
    }
    while (at + HEADER_BYTES <= bytes.length) {
      const size = sizeAt(bytes, at);
      if (at + size <= bytes.length) this.#onFrame(frameAt(bytes, at, at + size));
      else {
        this.#partial = bytes.subarray(at);
        this.#missingBytes = size - this.#partial.length;
      }
      at += size;
    }
    this.#rest = at < bytes.length ? bytes.subarray(at) : undefined;
    return true;
  }
}

/** Makes a `data` listener that calls `onFrame` for each whole frame, and `onRead` after those of each chunk. */
export function frameReader(onFrame: (frame: Frame) => void, onRead?: () => void): (chunk: Buffer) => void {
  const reader = new FrameReader(onFrame);
  return (chunk) => {
    if (reader.read(chunk)) onRead?.();
  };
}
