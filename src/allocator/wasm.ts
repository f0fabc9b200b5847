import { isOutOfMemory, OutOfMemoryError } from "../common/errors.ts";
import { checkFunction, checkNamedOptions, type NameOption } from "../common/options.ts";
import { formatBytes } from "../common/size.ts";
import { labelOf, show } from "../common/text.ts";
import { types } from "../platform/kinds.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "./allocator.ts";
import { ANY_TYPE_ALIGNMENT, alignmentOf, alignUp, newBlock, typeOf, viewOf } from "./blocks/block.ts";
import { markAsGrowing } from "./blocks/growth.ts";
import { PartTag } from "./blocks/part.ts";
import { CheckingAllocator } from "./checking-allocator.ts";

/** The options of `wasmAllocator`, which describe a WebAssembly module's heap. */
export interface WasmAllocatorOptions extends NameOption {
  /**
   * The module's `WebAssembly.Memory`, or a function that returns its current buffer, such as
   * `() => Module.HEAPU8.buffer`. Some Emscripten modules, such as sql.js, export neither. Create the instance
   * yourself in their `instantiateWasm` hook: the memory is then among its exports, or among the `imports`.
   */
  memory: { readonly buffer: ArrayBufferLike } | (() => ArrayBufferLike);
  /** Returns the address of `bytes` new bytes, or 0. */
  malloc(bytes: number): number;
  /** Takes back an address that `malloc` returned. */
  free(address: number): void;
}

/** An allocator for a WebAssembly module's heap, which can find its blocks again after the memory grows. */
export interface WasmAllocator extends Allocator {
  /**
   * Returns the pointer to a live block or a collection's column, to pass to the module. It is 0 for an empty one.
   *
   * @throws {InvalidFreeError} When it is not a live block of this allocator.
   */
  addressOf(block: Block): number;
  /**
   * Returns a new view of a live block, which is valid until the memory grows. Free the block, not the view.
   *
   * @throws {InvalidFreeError} When it is not a live block of this allocator.
   */
  view<T extends Block>(block: T): T;
}

/** Where a block lies, which an emptied one no longer knows. */
interface Place {
  /** What `malloc` returned. */
  readonly pointer: number;
  /** The pointer, aligned. */
  readonly address: number;
  readonly bytes: number;
}

/** `malloc` takes 32 bits, and would wrap a larger size. */
const MAX_MALLOC_BYTES = 0xffff_ffff;

class WasmHeap extends CheckingAllocator<Place> implements WasmAllocator {
  readonly #memory: WasmAllocatorOptions["memory"];
  readonly #malloc: WasmAllocatorOptions["malloc"];
  readonly #free: WasmAllocatorOptions["free"];
  readonly #name: string | undefined;

  constructor(options: WasmAllocatorOptions) {
    const name = checkNamedOptions("wasmAllocator", options, ["memory", "malloc", "free"]);
    super(labelOf("Wasm heap", name));
    checkFunction("wasmAllocator: malloc", options?.malloc);
    checkFunction("wasmAllocator: free", options.free);
    const { memory } = options;
    // A view has a `buffer` too, but one that does not follow growth.
    if (
      typeof memory !== "function" &&
      (ArrayBuffer.isView(memory) || !types.isAnyArrayBuffer(memory?.buffer))
    ) {
      throw new TypeError(
        `wasmAllocator: memory must be a WebAssembly.Memory, or a function that returns its buffer, got ${show(memory)}`,
      );
    }
    this.#memory = memory;
    this.#malloc = options.malloc.bind(options);
    this.#free = options.free.bind(options);
    this.#name = name;
  }

  addressOf(block: Block): number {
    return this.#placeOf(block)?.address ?? 0;
  }

  view<T extends Block>(block: T): T {
    const place = this.#placeOf(block);
    const type = typeOf(block);
    if (place === undefined) return newBlock(type, 0);
    const view = viewOf(type, this.#bufferWith(place), place.address, place.bytes / block.BYTES_PER_ELEMENT);
    // Once emptied it would pass for a block of length 0, and freeing it would silently do nothing.
    this.liveBlocks.addNew(view, place);
    this.liveBlocks.remove(view);
    return view;
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    const place = this.#take(bytes, alignmentOf(type, options));
    try {
      const buffer = this.#bufferWith(place);
      if (options?.zero !== false) new Uint8Array(buffer, place.address, bytes).fill(0);
      const block = viewOf(type, buffer, place.address, length);
      this.liveBlocks.addNew(block, place);
      return block;
    } catch (error) {
      this.#free(place.pointer);
      throw error;
    }
  }

  protected resize(block: Block, place: Place, length: number, bytes: number, options?: AllocOptions): Block {
    const type = typeOf(block);
    const { address } = place;
    const canStay = bytes <= place.bytes && address % alignmentOf(type, options) === 0;
    // Only a move gives memory back to the module, so a block moves even to shrink.
    let moved: Block | undefined;
    try {
      if (!canStay || bytes < place.bytes) moved = this.acquire(type, length, bytes, options);
    } catch (error) {
      if (!canStay || !isOutOfMemory(error)) throw error;
    }
    const buffer = this.#bufferWith(place);
    if (moved === undefined)
      return this.replace(block, viewOf(type, buffer, address, length), { ...place, bytes });
    new Uint8Array(buffer).copyWithin(moved.byteOffset, address, address + Math.min(bytes, place.bytes));
    this.free(block);
    return moved;
  }

  protected release(_block: Block, { pointer }: Place): void {
    this.#free(pointer);
  }

  #placeOf(block: Block): Place | undefined {
    const part = PartTag.read(block);
    const place = this.liveBlocks.find(part?.block ?? block);
    return part && place ? { ...place, address: place.address + part.offset, bytes: part.bytes } : place;
  }

  #take(bytes: number, alignment: number): Place {
    // Most heaps align to the largest element, and then need no padding.
    if (alignment <= ANY_TYPE_ALIGNMENT) {
      const pointer = this.#pointerTo(bytes);
      if (pointer % alignment === 0) return { pointer, address: pointer, bytes };
      this.#free(pointer);
    }
    const pointer = this.#pointerTo(bytes + alignment - 1);
    return { pointer, address: alignUp(pointer, alignment), bytes };
  }

  #pointerTo(requested: number): number {
    const pointer = requested > MAX_MALLOC_BYTES ? 0 : this.#malloc(requested);
    if (pointer === 0 || pointer === null) {
      const why = requested > MAX_MALLOC_BYTES ? "malloc takes sizes under 4 GiB" : "malloc returned null";
      const message = `${this.label} refused ${formatBytes(requested)}: ${why}`;
      throw new OutOfMemoryError(message, { budget: this.#name, requested });
    }
    // A module's own export is signed, so an address from 2 GiB on comes as a negative number.
    if (Number.isInteger(pointer) && Math.abs(pointer) <= MAX_MALLOC_BYTES) return pointer >>> 0;
    throw new TypeError(`wasmAllocator: malloc must return a 32-bit address, got ${show(pointer)}`);
  }

  /** The buffer as it is now: any call into the module may have grown it. */
  #bufferWith({ address, bytes }: Place): ArrayBufferLike {
    const memory = this.#memory;
    const buffer = typeof memory === "function" ? memory() : memory.buffer;
    if (!types.isAnyArrayBuffer(buffer)) {
      throw new TypeError(`wasmAllocator: memory must return a buffer, got ${show(buffer)}`);
    }
    markAsGrowing(buffer);
    if (address + bytes <= buffer.byteLength) return buffer;
    throw new TypeError(
      `wasmAllocator: address ${address} lies outside the ${formatBytes(buffer.byteLength)} of memory. It must ` +
        "be the memory that malloc uses, and a function must fetch the buffer anew each time, since growth empties it",
    );
  }
}

/**
 * Creates an allocator that uses a WebAssembly module's own `malloc` and `free`.
 *
 * The garbage collector never frees these blocks. When the memory grows, every block becomes empty, so reach
 * its bytes through `view` and `addressOf`. `free` and `realloc` accept an emptied block, also through
 * tracking, capped and failing wrappers.
 *
 * - An emptied block is a `TypeError` for `dupe`, for a fallback that must move it, and for an arena, a slab or a
 *   debug allocator on top. An arena works again after a reset.
 * - A collection survives growth that its own allocations cause, and is a `TypeError` after any other. Its sort
 *   works on the heap, and charges that memory.
 * - A null from `malloc` is an `OutOfMemoryError`, and so is a size of 4 GiB or more. Memories with 64-bit
 *   addresses are not supported.
 *
 * @example const heap = wasmAllocator({ memory: exports.memory, malloc: exports.malloc, free: exports.free });
 */
export function wasmAllocator(options: WasmAllocatorOptions): WasmAllocator {
  return new WasmHeap(options);
}
