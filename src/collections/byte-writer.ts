import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkIntact } from "../allocator/blocks/block.ts";
import { checkCount, checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { utf8Length } from "../platform/bytes.ts";
import { isUint8Array } from "../platform/kinds.ts";
import { float16Bits } from "./float16.ts";
import { NOT_CLONEABLE } from "./not-cloneable.ts";
import { checkRange, copyBytes, isRange, rangeRefused } from "./range.ts";
import { GrowableBlock } from "./storage/growable-block.ts";
import { encodeInto, MAX_BYTES_PER_UNIT } from "./utf8.ts";

/**
 * Builds binary output in one growing block of an allocator. It holds no memory until the first write. A write
 * that the allocator refuses throws `OutOfMemoryError` and writes nothing. Numbers are converted as `DataView`
 * converts them.
 *
 * @example
 * using writer = new ByteWriter(allocator);
 * writer.writeUint32(5, true);
 * writer.writeUtf8("hello");
 * const message = writer.toOwnedSlice();
 */
export class ByteWriter implements Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #memory: GrowableBlock<Uint8Array>;
  #length = 0;

  constructor(allocator: Allocator, ...none: []) {
    checkNoOptions("ByteWriter", none, "For a capacity, call ensureCapacity");
    checkAllocator("ByteWriter: allocator", allocator);
    this.#memory = new GrowableBlock<Uint8Array>("ByteWriter", allocator, Uint8Array);
  }

  /** The number of bytes written. */
  get length(): number {
    return this.#length;
  }

  /** The number of bytes that fit before the writer must grow. */
  get capacity(): number {
    return this.#memory.capacity;
  }

  /** A view of the bytes written, valid until the next write. The writer still owns it. */
  get items(): Uint8Array {
    return this.#memory.lend(0, this.#length);
  }

  /**
   * Appends the part of `bytes` from `start` to `end`. A range counts only if both its ends are numbers, so
   * `chunks.forEach(writer.writeBytes, writer)` works. `writeUtf8` and a list's `appendSlice` refuse one.
   */
  writeBytes(bytes: Uint8Array, start: number, end: number): void;
  /** Appends `bytes`, which may be the writer's own `items`. */
  writeBytes(bytes: Uint8Array): void;
  writeBytes(bytes: Uint8Array, start?: number, end?: number): void {
    if (!(bytes instanceof Uint8Array || isUint8Array(bytes))) {
      throw new TypeError(`writeBytes: bytes must be a Uint8Array or a Buffer, got ${show(bytes)}`);
    }
    const hasRange = isRange(start, end);
    const from = hasRange ? (start as number) : 0;
    const to = hasRange ? (end as number) : bytes.length;
    checkRange(bytes, from, to);
    const memory = this.#memory;
    memory.checkLive();
    memory.sanitizer?.checkPassed(bytes, "writeBytes");
    const length = this.#length + to - from;
    const source = length > memory.block.length || to === from ? memory.ensureBeside(length, bytes) : bytes;
    // Checked after growing, which empties the source if both are in one WebAssembly memory.
    checkIntact(source);
    copyBytes(source, from, to, memory.block, this.#length);
    this.#length = length;
  }

  /** Appends `text` as UTF-8, with no length and no terminator. A lone surrogate becomes U+FFFD. */
  writeUtf8(text: string): void;
  writeUtf8(text: string, start?: unknown, end?: unknown): void {
    if (typeof text !== "string") throw new TypeError(`writeUtf8: text must be a string, got ${show(text)}`);
    if (isRange(start, end)) throw rangeRefused("writeUtf8", "Pass text.slice(start, end)");
    const memory = this.#memory;
    memory.checkLive();
    // The exact size is counted only near the end of the block.
    if (this.#length + text.length * MAX_BYTES_PER_UNIT >= memory.block.length) {
      memory.ensure(this.#length + utf8Length(text));
    }
    this.#length = encodeInto(text, memory.block, this.#length);
  }

  /** Appends a signed 8-bit integer. */
  writeInt8(value: number): void {
    this.#viewWithRoom(1).setInt8(this.#length, value);
    this.#length += 1;
  }

  /** Appends an unsigned 8-bit integer. */
  writeUint8(value: number): void {
    this.#viewWithRoom(1).setUint8(this.#length, value);
    this.#length += 1;
  }

  /** Appends a signed 16-bit integer, big-endian by default. */
  writeInt16(value: number, littleEndian?: boolean): void {
    this.#viewWithRoom(2).setInt16(this.#length, value, littleEndian);
    this.#length += 2;
  }

  /** Appends an unsigned 16-bit integer, big-endian by default. */
  writeUint16(value: number, littleEndian?: boolean): void {
    this.#viewWithRoom(2).setUint16(this.#length, value, littleEndian);
    this.#length += 2;
  }

  /** Appends a signed 32-bit integer, big-endian by default. */
  writeInt32(value: number, littleEndian?: boolean): void {
    this.#viewWithRoom(4).setInt32(this.#length, value, littleEndian);
    this.#length += 4;
  }

  /** Appends an unsigned 32-bit integer, big-endian by default. */
  writeUint32(value: number, littleEndian?: boolean): void {
    this.#viewWithRoom(4).setUint32(this.#length, value, littleEndian);
    this.#length += 4;
  }

  /** Appends a signed 64-bit integer, big-endian by default. */
  writeBigInt64(value: bigint, littleEndian?: boolean): void {
    this.#viewWithRoom(8).setBigInt64(this.#length, value, littleEndian);
    this.#length += 8;
  }

  /** Appends an unsigned 64-bit integer, big-endian by default. */
  writeBigUint64(value: bigint, littleEndian?: boolean): void {
    this.#viewWithRoom(8).setBigUint64(this.#length, value, littleEndian);
    this.#length += 8;
  }

  /** Appends a 16-bit float, big-endian by default. */
  writeFloat16(value: number, littleEndian?: boolean): void {
    this.writeUint16(float16Bits(+value), littleEndian);
  }

  /** Appends a 32-bit float, big-endian by default. */
  writeFloat32(value: number, littleEndian?: boolean): void {
    this.#viewWithRoom(4).setFloat32(this.#length, value, littleEndian);
    this.#length += 4;
  }

  /** Appends a 64-bit float, big-endian by default. */
  writeFloat64(value: number, littleEndian?: boolean): void {
    this.#viewWithRoom(8).setFloat64(this.#length, value, littleEndian);
    this.#length += 8;
  }

  /**
   * Makes room for `capacity` bytes in all, so that writes up to there cannot fail.
   *
   * @throws {OutOfMemoryError} When the allocator refuses.
   */
  ensureCapacity(capacity: number): void {
    this.#memory.ensure(checkCount("capacity", capacity, 0), 0);
  }

  /** Gives its spare capacity back, as far as the allocator can take it. */
  shrinkToFit(): void {
    this.#memory.shrink(this.#length);
  }

  /** Forgets what was written and keeps the memory. */
  clear(): void {
    this.#length = 0;
  }

  /**
   * Hands the bytes over as one block of exactly their length, which the caller frees. The writer is then
   * empty and usable.
   */
  toOwnedSlice(): Uint8Array {
    const block = this.#memory.release(this.#length);
    this.#length = 0;
    return block;
  }

  /** Frees the memory. Later writes get `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#length = 0;
    this.#memory.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  #viewWithRoom(count: number): DataView {
    const memory = this.#memory;
    memory.checkLive();
    // An emptied block has length 0, so it reaches `ensure` too, which reports it.
    if (this.#length + count > memory.block.length) memory.ensure(this.#length + count);
    return memory.view;
  }
}
