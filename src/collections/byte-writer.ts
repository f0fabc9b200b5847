import type { Allocator } from "../allocator/allocator.ts";
import { checkIntact } from "../allocator/blocks/block.ts";
import { isWatched, lend } from "../allocator/watcher.ts";
import { checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { utf8Length } from "../platform/bytes.ts";
import { isUint8Array } from "../platform/kinds.ts";
import { BlockGroup, Member } from "./parts/block-group.ts";
import { float16Bits } from "./parts/float16.ts";
import { NOT_CLONEABLE } from "./parts/not-cloneable.ts";
import { encodeInto, MAX_BYTES_PER_UNIT } from "./parts/utf8.ts";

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
  readonly #member = new Member(Uint8Array);
  readonly #group: BlockGroup;
  #bytes = this.#member.block as Uint8Array;
  #view: DataView = new DataView(this.#bytes.buffer);
  #length = 0;
  #isWatched = false;

  constructor(allocator: Allocator, ...none: []) {
    checkNoOptions("ByteWriter", none);
    this.#group = new BlockGroup("ByteWriter", allocator, [this.#member], () => {
      this.#bytes = this.#member.block as Uint8Array;
      this.#isWatched = isWatched(this.#bytes);
      const { buffer, byteOffset, length } = this.#bytes;
      if (length > 0) this.#view = new DataView(buffer, byteOffset, length);
    });
  }

  /** The number of bytes written. */
  get length(): number {
    return this.#length;
  }

  /** A view of the bytes written, valid until the next write. The writer still owns it. */
  get items(): Uint8Array {
    checkIntact(this.#bytes);
    return this.#isWatched ? lend(this.#bytes, 0, this.#length) : this.#bytes.subarray(0, this.#length);
  }

  /** Appends `bytes`, which may be the writer's own `items`. */
  writeBytes(bytes: Uint8Array): void {
    if (!(bytes instanceof Uint8Array || isUint8Array(bytes))) {
      throw new TypeError(`writeBytes: bytes must be a Uint8Array or a Buffer, got ${show(bytes)}`);
    }
    const count = bytes.length;
    const source = this.#length + count > this.#bytes.length ? this.#growFor(bytes) : bytes;
    // Checked after growing, which empties the source if both are in one WebAssembly memory.
    checkIntact(source);
    if (count === 0) this.#group.checkUsable();
    this.#bytes.set(source, this.#length);
    this.#length += count;
  }

  /** Appends `text` as UTF-8, with no length and no terminator. A lone surrogate becomes U+FFFD. */
  writeUtf8(text: string): void {
    if (typeof text !== "string") throw new TypeError(`writeUtf8: text must be a string, got ${show(text)}`);
    // The exact size is counted only near the end of the block.
    if (this.#length + text.length * MAX_BYTES_PER_UNIT >= this.#bytes.length) {
      this.#group.checkUsable();
      this.#viewWithRoom(utf8Length(text));
    }
    this.#length = encodeInto(text, this.#bytes, this.#length);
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

  /** Forgets what was written and keeps the memory. */
  clear(): void {
    this.#length = 0;
  }

  /**
   * Hands the bytes over as one block of exactly their length, which the caller frees. The writer is then
   * empty and usable.
   */
  toOwnedSlice(): Uint8Array {
    const block = this.#group.release(this.#member, this.#length) as Uint8Array;
    this.#length = 0;
    return block;
  }

  /** Frees the memory. Later writes get `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#length = 0;
    this.#group.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  #viewWithRoom(count: number): DataView {
    // An emptied block has length 0, so it reaches `#grow` too, which reports it.
    if (this.#length + count > this.#bytes.length) this.#grow(count);
    return this.#view;
  }

  #grow(count: number): void {
    this.#group.change(() => this.#group.grow([this.#member], this.#length + count));
  }

  /** Makes room for `bytes`, and returns them. If they lie in the block, that is at their place in the new one. */
  #growFor(bytes: Uint8Array): Uint8Array {
    const { length } = bytes;
    const start = bytes.byteOffset - this.#bytes.byteOffset;
    const isOwn = bytes.buffer === this.#bytes.buffer && start >= 0 && start + length <= this.#bytes.length;
    this.#grow(length);
    return isOwn ? this.#bytes.subarray(start, start + length) : bytes;
  }
}
