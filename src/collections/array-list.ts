import { type Allocator, type Block, type BlockType, checkAllocator } from "../allocator/allocator.ts";
import { checkIntact, copyOf, elementBytes, UNZEROED } from "../allocator/blocks/block.ts";
import { checkCount, checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { isTypedArray } from "../platform/kinds.ts";
import { NOT_CLONEABLE } from "./not-cloneable.ts";
import { isRange, rangeRefused } from "./range.ts";
import { GrowableBlock } from "./storage/growable-block.ts";

/**
 * A growable list of numbers in one block of an allocator. It holds nothing until the first append,
 * and a refused append leaves it as it was.
 *
 * @example
 * using list = new ArrayList(allocator, Int32Array);
 * list.append(42);
 */
export class ArrayList<T extends Block> implements Iterable<T[number]>, Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #memory: GrowableBlock<T>;
  #length = 0;

  constructor(allocator: Allocator, type: BlockType<T>, ...none: []) {
    checkNoOptions("ArrayList", none, "For a capacity, call ensureCapacity");
    checkAllocator("ArrayList: allocator", allocator);
    elementBytes(type);
    this.#memory = new GrowableBlock("ArrayList", allocator, type);
  }

  /** The number of elements. */
  get length(): number {
    return this.#length;
  }

  /** The number of elements that fit before the list must grow. */
  get capacity(): number {
    return this.#memory.block.length;
  }

  /** A view of the elements, valid until the list resizes or gives up its block. The list still owns it. */
  get items(): T {
    return this.#memory.lend(0, this.#length);
  }

  /**
   * Adds one element at the end.
   *
   * @throws {OutOfMemoryError} When the list must grow and the allocator refuses.
   */
  append(value: T[number]): void {
    // An emptied block has length 0, so it reaches `ensure` too, which reports it.
    if (this.#length >= this.#block.length) this.#memory.ensure(this.#length + 1);
    this.#block[this.#length] = value;
    this.#length++;
  }

  /**
   * Adds all of `values` at the end, or none of them if it throws. They may be the list's own `items`.
   *
   * @throws {OutOfMemoryError} When the list must grow and the allocator refuses.
   */
  appendSlice(values: ArrayLike<T[number]>): void;
  appendSlice(values: ArrayLike<unknown>, start?: unknown, end?: unknown): void {
    if (typeof values !== "object" || !Number.isSafeInteger(values?.length)) {
      throw new TypeError(`appendSlice: values must be an array or a typed array, got ${show(values)}`);
    }
    if (isRange(start, end)) throw rangeRefused("appendSlice", "Pass values.subarray(start, end)");
    this.#memory.sanitizer?.checkPassed(values, "appendSlice");
    const length = this.#length + values.length;
    let source = values;
    if (length > this.capacity && isTypedArray(values)) source = this.#memory.ensureBeside(length, values);
    else this.#memory.ensure(length);
    // Checked after growing, which empties the source if both are in one WebAssembly memory.
    if (isTypedArray(source)) checkIntact(source);
    (this.#block as Uint8Array).set(source as Uint8Array, this.#length);
    this.#length = length;
  }

  /**
   * Puts an element at `index`, from 0 to `length`, and moves those from there on up by one.
   *
   * @throws {OutOfMemoryError} When the list must grow and the allocator refuses.
   */
  insert(index: number, value: T[number]): void {
    if (index !== this.#length) this.#checkIndex(index);
    this.append(value);
    this.#block.copyWithin(index + 1, index, this.#length - 1);
    this.#block[index] = value;
  }

  /** Removes and returns the last element, or `undefined` if there is none. */
  pop(): T[number] | undefined {
    return this.#length === 0 ? undefined : this.swapRemove(this.#length - 1);
  }

  /**
   * Removes and returns the element at `index`, and moves the later ones down by one.
   *
   * @throws {RangeError} When there is none.
   */
  orderedRemove(index: number): T[number] {
    const removed = this.get(index);
    this.#block.copyWithin(index, index + 1, this.#length--);
    return removed;
  }

  /**
   * Removes and returns the element at `index`, in constant time: the last one takes its place.
   *
   * @throws {RangeError} When there is none.
   */
  swapRemove(index: number): T[number] {
    const removed = this.get(index);
    this.#block[index] = this.#block[--this.#length] as T[number];
    return removed;
  }

  /**
   * Returns the element at `index`.
   *
   * @throws {RangeError} When there is none.
   */
  get(index: number): T[number] {
    this.#checkIndex(index);
    return this.#block[index] as T[number];
  }

  /**
   * Replaces the element at `index`.
   *
   * @throws {RangeError} When there is none.
   */
  set(index: number, value: T[number]): void {
    this.#checkIndex(index);
    this.#block[index] = value;
  }

  /**
   * Makes room for `capacity` elements in all, so that appends up to there cannot fail. The first
   * block is exactly that large.
   *
   * @throws {OutOfMemoryError} When the allocator refuses.
   */
  ensureCapacity(capacity: number): void {
    this.#memory.ensure(checkCount("capacity", capacity, 0), 0);
  }

  /**
   * Sets the length. New elements are zero, and a shorter list keeps its memory.
   *
   * @throws {OutOfMemoryError} When the list must grow and the allocator refuses.
   */
  resize(length: number): void {
    this.ensureCapacity(checkCount("length", length, 0));
    const { buffer, byteOffset, BYTES_PER_ELEMENT: size } = this.#block;
    // Filled as bytes, because a bigint block refuses 0 and the others refuse 0n.
    if (length > this.#length) new Uint8Array(buffer, byteOffset, length * size).fill(0, this.#length * size);
    this.#length = length;
  }

  /**
   * Cuts the list to `length` elements and gives the rest of its memory back. If the allocator has no
   * room to do that, the list is cut all the same and keeps its capacity.
   *
   * @throws {RangeError} When the list is shorter than that.
   */
  shrinkAndFree(length: number): void {
    this.#memory.checkUsable();
    if (checkCount("length", length, 0) > this.#length) {
      throw new RangeError(`shrinkAndFree: length ${length} is more than the list's ${this.#length}`);
    }
    this.#memory.shrink(length);
    this.#length = length;
  }

  /** Gives its spare capacity back, as far as the allocator can take it. */
  shrinkToFit(): void {
    this.#memory.shrink(this.#length);
  }

  /**
   * Returns a new list with the same elements and no spare capacity. The caller disposes it.
   *
   * @throws {OutOfMemoryError} When `allocator`, by default this list's own, refuses.
   */
  clone(allocator: Allocator = this.#memory.allocator): ArrayList<T> {
    this.#memory.checkUsable();
    const copy = new ArrayList(allocator, this.#memory.type);
    if (this.#length > 0) copy.#memory.hold(copyOf(allocator, this.#block, this.#length, UNZEROED));
    copy.#length = this.#length;
    return copy;
  }

  /** Removes every element and keeps the memory. */
  clear(): void {
    this.#length = 0;
  }

  /**
   * Hands the elements over as one block of exactly their length, which the caller frees. The list is
   * then empty and usable.
   */
  toOwnedSlice(): T {
    const block = this.#memory.release(this.#length);
    this.#length = 0;
    return block;
  }

  /** Iterates over the elements, first to last. */
  *[Symbol.iterator](): Iterator<T[number]> {
    for (let index = 0; index < this.#length; index++) yield this.get(index);
  }

  /** Frees the memory. Later appends get `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#length = 0;
    this.#memory.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  get #block(): T {
    this.#memory.checkLive();
    return this.#memory.block;
  }

  #checkIndex(index: number): void {
    if (Number.isInteger(index) && index >= 0 && index < this.#length && index < this.#block.length) return;
    this.#memory.checkUsable();
    throw new RangeError(`index ${show(index)} is outside a list of length ${this.#length}`);
  }
}
