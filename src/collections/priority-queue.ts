import { type Allocator, type Block, type BlockType, checkAllocator } from "../allocator/allocator.ts";
import { elementBytes, newBlock } from "../allocator/blocks/block.ts";
import { checkCount, checkFunction, checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { NOT_CLONEABLE } from "./not-cloneable.ts";
import { GrowableBlock } from "./storage/growable-block.ts";
import { isLess } from "./storage/sort.ts";

type Element = number | bigint;

function ascending(a: Element, b: Element): number {
  return isLess(a, b) ? -1 : 0;
}

function parentOf(place: number): number {
  return (place - 1) >>> 1;
}

/**
 * A binary heap of numbers in an allocator, which gives the least one first. With `compare`, it gives first the
 * one that `compare` would sort first. Equal elements come out in no particular order.
 *
 * To queue records, keep them in a `MultiArrayList` and push their indices. Whenever you change what `compare` reads
 * about a queued element, call `update` at once. Pushing it again would leave the queue out of order.
 *
 * Without `compare`, `NaN` comes last.
 *
 * @example
 * using queue = new PriorityQueue(allocator, Uint32Array, (a, b) => distances[a] - distances[b]);
 * distances[node] = shorter;
 * if (isQueued[node]) queue.update(node, node);
 * else queue.push(node);
 */
export class PriorityQueue<T extends Block> implements Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #memory: GrowableBlock<Block>;
  readonly #compare: (a: Element, b: Element) => number;
  /** One element, which converts a value before it is compared. */
  readonly #converted: Block;
  #length = 0;

  constructor(
    allocator: Allocator,
    type: BlockType<T>,
    compare?: (a: T[number], b: T[number]) => number,
    ...none: []
  ) {
    checkNoOptions("PriorityQueue", none);
    if (compare !== undefined) checkFunction("PriorityQueue: compare", compare);
    elementBytes(type);
    checkAllocator("PriorityQueue: allocator", allocator);
    this.#memory = new GrowableBlock<Block>("PriorityQueue", allocator, type);
    this.#compare = compare ?? ascending;
    this.#converted = newBlock(type, 1);
  }

  /** The number of elements. */
  get length(): number {
    return this.#length;
  }

  /** The number of elements that fit before the queue must grow. */
  get capacity(): number {
    return this.#memory.capacity;
  }

  /**
   * Adds an element, which is converted as a typed array converts it.
   *
   * @throws {OutOfMemoryError} When the queue must grow and the allocator refuses.
   */
  push(value: T[number]): void {
    const element = this.#convert(value);
    const end = this.#length;
    this.#memory.checkLive();
    // An emptied block has length 0, so it reaches `ensure` too, which reports it.
    if (end >= this.#memory.block.length) this.#memory.ensure(end + 1);
    this.#siftUp(element, end);
    this.#length = end + 1;
  }

  /** Returns the first element and leaves it there, or returns `undefined` if the queue is empty. */
  peek(): T[number] | undefined {
    if (this.#length === 0) return undefined;
    this.#memory.checkLive();
    return (this.#memory.block[0] ?? this.#memory.checkUsable()) as T[number];
  }

  /** Removes and returns the first element, or returns `undefined` if the queue is empty. */
  pop(): T[number] | undefined {
    const first = this.peek();
    if (first === undefined) return undefined;
    const end = this.#length - 1;
    this.#siftDown(this.#memory.block[end] as Element, 0, end);
    this.#length = end;
    return first;
  }

  /**
   * Replaces one element that equals `old` with `value`, and moves it to its place. Pass the same element twice
   * when its order has changed. The search takes time in proportion to the length.
   *
   * @throws {RangeError} When the queue has no such element.
   */
  update(old: T[number], value: T[number]): void {
    const [wanted, element] = [this.#convert(old), this.#convert(value)];
    this.#memory.checkUsable();
    const heap = this.#memory.block.subarray(0, this.#length) as Float64Array;
    const place = Number.isNaN(wanted) ? heap.findIndex(Number.isNaN) : heap.indexOf(wanted as number);
    if (place < 0) throw new RangeError(`update: the PriorityQueue has no element ${show(old)}`);
    const compare = this.#compare;
    if (place > 0 && compare(element, heap[parentOf(place)] as Element) < 0) this.#siftUp(element, place);
    else this.#siftDown(element, place, heap.length);
  }

  /**
   * Makes room for `capacity` elements in all, so that pushes up to there cannot fail.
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

  /** Removes every element and keeps the memory. */
  clear(): void {
    this.#length = 0;
  }

  /** Frees the memory. A later `push` gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#length = 0;
    this.#memory.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  #convert(value: Element): Element {
    this.#converted[0] = value;
    return this.#converted[0] as Element;
  }

  /** Here and in `#siftDown`, all comparisons come before any move, so a `compare` that throws loses nothing. */
  #siftUp(element: Element, from: number): void {
    const compare = this.#compare;
    const heap = this.#memory.block;
    let place = from;
    while (place > 0 && compare(element, heap[parentOf(place)] as Element) < 0) place = parentOf(place);
    for (let at = from; at > place; at = parentOf(at)) heap[at] = heap[parentOf(at)] as Element;
    heap[place] = element;
  }

  #siftDown(element: Element, from: number, end: number): void {
    const compare = this.#compare;
    const heap = this.#memory.block;
    let place = from;
    for (let child = from * 2 + 1; child < end; child = place * 2 + 1) {
      if (child + 1 < end && compare(heap[child + 1] as Element, heap[child] as Element) < 0) child++;
      if (!(compare(heap[child] as Element, element) < 0)) break;
      place = child;
    }
    // The element goes to `place`, and each one on the path from there moves up a level.
    let carried = element;
    for (; place > from; place = parentOf(place)) {
      const displaced = heap[place] as Element;
      heap[place] = carried;
      carried = displaced;
    }
    heap[from] = carried;
  }
}
