import type { Block, BlockType } from "../../allocator/allocator.ts";
import { newBlock, typeOf } from "../../allocator/blocks/block.ts";
import { PartTag } from "../../allocator/blocks/part.ts";
import { endWith } from "../../allocator/watcher.ts";
import { show } from "../../common/text.ts";
import { bytesOf } from "../../platform/bytes.ts";
import { isTypedArray, typedArrayName } from "../../platform/kinds.ts";
import { NO_BYTES } from "./growable-block.ts";

/** Whether the elements of `type` are bigints. It may be a subclass, or come from another realm. */
function holdsBigInts(type: BlockType<Block>, elementBytes: number): boolean {
  if (elementBytes < 8 || type === Float64Array) return false;
  return (
    type === BigInt64Array || type === BigUint64Array || typedArrayName(newBlock(type, 0)) !== "Float64Array"
  );
}

/** One field of every row of a table. */
export class Column {
  readonly name: string;
  readonly type: BlockType<Block>;
  readonly elementBytes: number;
  /** How many elements it has for each row. Only a hash table's slots have more than one. */
  readonly perRow: number;
  readonly isBig: boolean;
  /** Its elements, for the table's whole capacity. */
  view: Block = NO_BYTES;
  /** The block that `view` is a part of, and where in it that starts. */
  block: Uint8Array = NO_BYTES;
  offset = 0;

  constructor(name: string, type: BlockType<Block>, perRow = 1) {
    this.name = name;
    this.type = type;
    this.elementBytes = (type as typeof Uint8Array).BYTES_PER_ELEMENT;
    this.perRow = perRow;
    this.isBig = holdsBigInts(type, this.elementBytes);
  }

  /** A column over a block that something else owns. */
  static over(name: string, block: Block): Column {
    return Object.assign(new Column(name, typeOf(block)), { view: block, block: bytesOf(block) });
  }

  /** Its number of elements in a table of that capacity. */
  lengthAt(capacity: number): number {
    return Math.ceil(capacity * this.perRow);
  }

  /** Forgets its memory. */
  clear(): void {
    this.view = this.block = NO_BYTES;
  }

  /** One byte of the element at `index`. */
  byteAt(index: number): number {
    return this.block[this.offset + index * this.elementBytes] as number;
  }

  /** Converts `value` as the view would, so that storing the result cannot throw. */
  convert(value: unknown): number | bigint {
    return this.isBig ? BigInt.asIntN(64, value as bigint) : +(value as number);
  }

  /** Its first `length` elements, for the collection's user. Tests see them end with the block. */
  lend(length = this.view.length): Block {
    if (this.view === NO_BYTES) return newBlock(this.type, 0);
    const { block, offset } = this;
    const view = this.view.subarray(0, length);
    new PartTag(view, { block, offset, bytes: view.byteLength });
    // A column from `fromBlocks` is itself the view that tests know.
    return endWith(this.view, endWith(block, view));
  }

  /** Moves the element at `order[index]` to `index`, through a `spare` block as long as `order`. */
  reorder(order: Int32Array, spare: Int32Array): void {
    const { buffer, byteOffset } = this.view;
    const { length } = order;
    // As integers of at most 32 bits, which is what `spare` can hold.
    const stride = this.elementBytes === 8 ? 2 : 1;
    const type = this.elementBytes === 1 ? Uint8Array : this.elementBytes === 2 ? Uint16Array : Int32Array;
    const words = new type(buffer as ArrayBuffer, byteOffset, length * stride);
    for (let word = 0; word < stride; word++) {
      for (let index = 0; index < length; index++)
        spare[index] = words[(order[index] as number) * stride + word] as number;
      for (let index = 0; index < length; index++) words[index * stride + word] = spare[index] as number;
    }
  }
}

/** The columns that a user sees. */
export interface Layout {
  readonly fields: readonly Column[];
  /** Whether a row is the bare number in the only field, and not an object. */
  readonly isBare: boolean;
}

/** Whether `type` is a class of blocks. */
export function isBlockType(type: unknown): type is BlockType<Block> {
  return typeof type === "function" && (type as typeof Uint8Array).BYTES_PER_ELEMENT !== undefined;
}

/** The error for a `type` that is not. */
export function notBlockType(subject: string, type: unknown): TypeError {
  return new TypeError(`${subject} must be a typed array class, such as Uint32Array, got ${show(type)}`);
}

/** The layout for a record of block types. */
export function recordLayout(subject: string, types: unknown): Layout {
  const isRecord = typeof types === "object" && !Array.isArray(types) && !isTypedArray(types);
  const fields = Object.keys((isRecord && types) || {}).map((name) => {
    const type = (types as Record<string, unknown>)[name];
    if (name === "__proto__") throw new TypeError(`${subject}: a column cannot be named __proto__`);
    if (!isBlockType(type)) throw notBlockType(`${subject}: column ${show(name)}`, type);
    return new Column(name, type);
  });
  if (fields.length > 0) return { fields, isBare: false };
  const example = "{ count: Uint32Array }";
  throw new TypeError(`${subject} must name at least one column, as in ${example}, got ${show(types)}`);
}
