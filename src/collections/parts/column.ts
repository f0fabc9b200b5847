import type { Block, BlockType } from "../../allocator/allocator.ts";
import { show } from "../../common/text.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import { Member } from "./block-group.ts";

/** Whether the elements of `block` are bigints. */
export function holdsBigInts(block: Block): boolean {
  return typedArrayName(block)?.startsWith("Big") === true;
}

/** A view of the bits of `block`, in words of at most 32 bits. */
function wordsOf(block: Block): Uint8Array | Uint16Array | Int32Array {
  const size = Math.min(4, block.BYTES_PER_ELEMENT);
  const type = size === 4 ? Int32Array : size === 2 ? Uint16Array : Uint8Array;
  if (block.length === 0) return new type(0);
  return new type(block.buffer as ArrayBuffer, block.byteOffset, block.byteLength / size);
}

/**
 * A block with one element for each row. It moves and clears elements as integer words, so those loops
 * see three kinds of typed array and not twelve, and make no bigints.
 */
export class Column {
  readonly name: string;
  readonly member: Member;
  readonly #isBig: boolean;
  /** Words for each element: 1 or 2. */
  readonly #stride: number;
  #words: Uint8Array | Uint16Array | Int32Array;

  constructor(name: string, member: Member) {
    this.name = name;
    this.member = member;
    this.#isBig = holdsBigInts(member.block);
    this.#stride = member.block.BYTES_PER_ELEMENT === 8 ? 2 : 1;
    this.#words = wordsOf(member.block);
  }

  /** A column with no memory yet. `subject` names the type in an error. */
  static of(subject: string, name: string, type: unknown): Column {
    if (typeof type === "function" && "BYTES_PER_ELEMENT" in type) {
      return new Column(name, new Member(type as BlockType<Block>));
    }
    throw new TypeError(`${subject} must be a typed array class, such as Uint32Array, got ${show(type)}`);
  }

  /** Whether the block has an element at `index`. An emptied block has none. */
  reaches(index: number): boolean {
    return index * this.#stride < this.#words.length;
  }

  /** Follows the member to its new block. */
  refresh(): void {
    this.#words = wordsOf(this.member.block);
  }

  /** Converts `value` as the block would, so that storing the result cannot throw. */
  convert(value: unknown): number | bigint {
    return this.#isBig ? BigInt.asIntN(64, value as bigint) : +(value as number);
  }

  /** Some of the bits of the element at `index`. */
  wordAt(index: number): number {
    return this.#words[index * this.#stride] as number;
  }

  zero(index: number): void {
    const at = index * this.#stride;
    this.#words[at] = 0;
    this.#words[at + this.#stride - 1] = 0;
  }

  zeroRange(start: number, end: number): void {
    this.#words.fill(0, start * this.#stride, end * this.#stride);
  }

  copy(from: number, to: number): void {
    const words = this.#words;
    const stride = this.#stride;
    for (let word = 0; word < stride; word++)
      words[to * stride + word] = words[from * stride + word] as number;
  }

  /** Moves the element at `order[index]` to `index`, through a `spare` block as long as `order`. */
  reorder(order: Int32Array, spare: Int32Array): void {
    const words = this.#words;
    const stride = this.#stride;
    for (let word = 0; word < stride; word++) {
      for (let index = 0; index < order.length; index++) {
        spare[index] = words[(order[index] as number) * stride + word] as number;
      }
      for (let index = 0; index < order.length; index++)
        words[index * stride + word] = spare[index] as number;
    }
  }
}
