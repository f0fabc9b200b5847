import type { OutOfMemoryError } from "../../common/errors.ts";
import { checkNamedOptions, type NameOption } from "../../common/options.ts";
import { formatBytes } from "../../common/size.ts";
import { labelOf } from "../../common/text.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "../allocator.ts";
import { alignmentOf, bytesRefused, typeOf, viewOf } from "../blocks/block.ts";
import { memoryLost, suppliedBytes } from "../blocks/supplied.ts";
import { CheckingAllocator } from "../checking-allocator.ts";
import { type Span, Spans, startNear } from "./spans.ts";

/** How much of a free list's memory is in use. */
export interface FreeListStats {
  /** Allocated and not yet freed. */
  liveBytes: number;
  /** All bytes that are not live. */
  freeBytes: number;
  /** The most bytes that one `alloc` would give now. It may be up to 1/32 less than the largest gap. */
  largestFreeBytes: number;
}

/** A general-purpose allocator in memory that the caller supplied. */
export interface FreeListAllocator extends Allocator {
  /** Returns how much of its memory is in use. */
  stats(): FreeListStats;
}

class FreeList extends CheckingAllocator<Span> implements FreeListAllocator {
  readonly #name: string | undefined;
  readonly #bytes: Uint8Array;
  readonly #buffer: ArrayBufferLike;
  /** Spans are in offsets into the buffer, as alignment is. This is that of the first byte. */
  readonly #base: number;
  readonly #capacityBytes: number;
  readonly #spans: Spans;
  #liveBytes = 0;

  constructor(bytes: Uint8Array, options: NameOption | undefined) {
    const name = checkNamedOptions("freeListAllocator", options);
    super(labelOf("Free list", name));
    this.#name = name;
    this.#bytes = suppliedBytes("freeListAllocator", bytes);
    this.#buffer = bytes.buffer;
    this.#base = bytes.byteOffset;
    this.#capacityBytes = bytes.length;
    this.#spans = new Spans(this.#base, this.#base + bytes.length);
  }

  stats(): FreeListStats {
    const liveBytes = this.#liveBytes;
    return {
      liveBytes,
      freeBytes: this.#capacityBytes - liveBytes,
      largestFreeBytes: this.#spans.largestBytes,
    };
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    this.#checkMemory();
    const span = this.#spans.take(bytes, alignmentOf(type, options));
    if (span === undefined) throw this.#refusal(bytes);
    this.#liveBytes += bytes;
    return this.#handOut(span, type, length, 0, options);
  }

  protected resize(block: Block, span: Span, length: number, bytes: number, options?: AllocOptions): Block {
    this.#checkMemory();
    const type = typeOf(block);
    const start = startNear(span, bytes, alignmentOf(type, options));
    if (start < 0) return this.move(block, length, options);
    const oldBytes = span.end - span.start;
    const keptBytes = Math.min(oldBytes, bytes);
    const from = span.start - this.#base;
    if (start !== span.start) this.#bytes.copyWithin(start - this.#base, from, from + keptBytes);
    this.#spans.shift(span, start, bytes);
    this.#liveBytes += bytes - oldBytes;
    this.liveBlocks.remove(block);
    return this.#handOut(span, type, length, keptBytes, options);
  }

  protected release(_block: Block, span: Span): void {
    this.#liveBytes -= span.end - span.start;
    this.#spans.release(span);
  }

  #handOut(
    span: Span,
    type: BlockType<Block>,
    length: number,
    keptBytes: number,
    options?: AllocOptions,
  ): Block {
    if (options?.zero !== false)
      this.#bytes.fill(0, span.start + keptBytes - this.#base, span.end - this.#base);
    const block = viewOf(type, this.#buffer, span.start, length);
    this.liveBlocks.addNew(block, span);
    return block;
  }

  #checkMemory(): void {
    if (this.#bytes.length < this.#capacityBytes) throw memoryLost(this.label);
  }

  #refusal(requested: number): OutOfMemoryError {
    const { liveBytes: used, freeBytes, largestFreeBytes } = this.stats();
    const detail = requested > freeBytes ? "" : `, and its largest gap is ${formatBytes(largestFreeBytes)}`;
    return bytesRefused(
      this.label,
      { budget: this.#name, limit: this.#capacityBytes, used, requested },
      detail,
    );
  }
}

/**
 * Creates an allocator that uses only the memory that you supply, and frees blocks in any order.
 *
 * The memory may be shared. The work of a call does not grow with the number of live blocks. The allocator
 * keeps its records outside `bytes`, so every byte can be used. The buffer of `bytes` can no longer be
 * transferred.
 *
 * It is a two-level segregated fit (TLSF): neighbouring gaps merge, and `realloc` uses the gaps beside a block
 * before it moves it. Blocks have no padding, so pass `alignment: 64` for those that different threads write to.
 *
 * `bytes` may be a region of a `WebAssembly.Memory`, and a block's `byteOffset` is then its address. Once that
 * memory grows, `alloc` and `realloc` throw an `OutOfMemoryError`, so create a new allocator.
 *
 * @example const memory = freeListAllocator(new Uint8Array(new SharedArrayBuffer(2 ** 24)));
 */
export function freeListAllocator(bytes: Uint8Array, options?: NameOption): FreeListAllocator {
  return new FreeList(bytes, options);
}
