import type { Allocator, Block, BlockType } from "../allocator/allocator.ts";
import { newBlock } from "../allocator/blocks/block.ts";
import { checkFunction, checkNoOptions } from "../common/options.ts";
import { BlockGroup, Member } from "./parts/block-group.ts";
import { NOT_CLONEABLE } from "./parts/not-cloneable.ts";

type Element = number | bigint;

/** Least first, and NaN last, as a typed array sorts. */
function ascending(a: Element, b: Element): number {
  return a < b || (Number.isNaN(b) && !Number.isNaN(a)) ? -1 : 0;
}

/**
 * A binary heap of numbers in an allocator, which gives the least one first. With `compare`, it gives first the
 * one that `compare` would sort first. Equal elements come out in no particular order.
 *
 * To queue records, keep them in a `MultiArrayList` and push their indices.
 *
 * @example
 * using queue = new PriorityQueue(allocator, Uint32Array, (a, b) => distances[a] - distances[b]);
 * queue.push(start);
 */
export class PriorityQueue<T extends Block> implements Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #member: Member;
  readonly #group: BlockGroup;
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
    this.#member = new Member(type);
    this.#group = new BlockGroup("PriorityQueue", allocator, [this.#member], () => {});
    this.#compare = compare ?? ascending;
    this.#converted = newBlock(type, 1);
  }

  /** The number of elements. */
  get length(): number {
    return this.#length;
  }

  /**
   * Adds an element, which is converted as a typed array converts it.
   *
   * @throws {OutOfMemoryError} When the queue must grow and the allocator refuses.
   */
  push(value: T[number]): void {
    this.#converted[0] = value;
    const element = this.#converted[0] as Element;
    const compare = this.#compare;
    const end = this.#length;
    // An emptied block has length 0, so it reaches `#grow` too, which reports it.
    if (end >= this.#member.block.length) this.#grow();
    const heap = this.#member.block;
    // Here and in `pop`, all comparisons come before any move, so a `compare` that throws loses nothing.
    let place = end;
    while (place > 0 && compare(element, heap[(place - 1) >>> 1] as Element) < 0) place = (place - 1) >>> 1;
    for (let at = end; at > place; at = (at - 1) >>> 1) heap[at] = heap[(at - 1) >>> 1] as Element;
    heap[place] = element;
    this.#length = end + 1;
  }

  /** Returns the first element and leaves it there, or returns `undefined` if the queue is empty. */
  peek(): T[number] | undefined {
    if (this.#length === 0) return undefined;
    return (this.#member.block[0] ?? this.#group.checkUsable()) as T[number];
  }

  /** Removes and returns the first element, or returns `undefined` if the queue is empty. */
  pop(): T[number] | undefined {
    const first = this.peek();
    if (first === undefined) return undefined;
    const compare = this.#compare;
    const heap = this.#member.block;
    const end = this.#length - 1;
    let carried = heap[end] as Element;
    let place = 0;
    for (let child = 1; child < end; child = place * 2 + 1) {
      if (child + 1 < end && compare(heap[child + 1] as Element, heap[child] as Element) < 0) child++;
      if (!(compare(heap[child] as Element, carried) < 0)) break;
      place = child;
    }
    // The last element goes to `place`, and each one on the path from there moves up a level.
    for (; place > 0; place = (place - 1) >>> 1) {
      const displaced = heap[place] as Element;
      heap[place] = carried;
      carried = displaced;
    }
    heap[0] = carried;
    this.#length = end;
    return first;
  }

  /** Removes every element and keeps the memory. */
  clear(): void {
    this.#length = 0;
  }

  /** Frees the memory. A later `push` gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#length = 0;
    this.#group.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  #grow(): void {
    this.#group.change(() => this.#group.grow([this.#member], this.#length + 1));
  }
}
