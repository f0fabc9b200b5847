import type { Block, BlockType } from "../allocator/allocator.ts";

/** The block type of each column, by name: `{ count: Uint32Array, sum: Float64Array }`. */
export type ColumnTypes = Readonly<Record<string, BlockType<Block>>>;

/** What a map's keys can be: numbers of a block type, or `String`. */
export type KeyType = BlockType<Block> | StringConstructor;

/** What a map's values can be: a record of block types, or one block type. */
export type ValueType = ColumnTypes | BlockType<Block>;

/** The block that a block type makes. */
export type BlockOf<T> = T extends { allocUnsafeSlow(size: number): infer B extends Block }
  ? B
  : T extends { readonly prototype: infer B extends Block }
    ? B
    : never;

/** The blocks of a collection's columns, by name. One block type gives one column, named `value`. */
export type Columns<V> = [V] extends [BlockType<Block>]
  ? { readonly value: BlockOf<V> }
  : { readonly [Name in keyof V]: BlockOf<V[Name]> };

/** One row as an object, or as a bare number if `V` is one block type. */
export type Row<V> = [V] extends [BlockType<Block>]
  ? BlockOf<V>[number]
  : { -readonly [Name in keyof V]: BlockOf<V[Name]>[number] };

/** A key as a map returns it. */
export type Key<K> = K extends StringConstructor ? string : BlockOf<K>[number];

/** A key as a map accepts it. A string key may also be given as its UTF-8 bytes. */
export type KeyInput<K> = K extends StringConstructor ? string | Uint8Array : BlockOf<K>[number];

/** The bytes of a `String` key. Other keys have none. */
export type KeyBytes<K> = K extends StringConstructor ? Uint8Array : never;

/** The arguments of `increment` after the key. With a record of values, no arguments will do. */
export type Amount<V> = [V] extends [BlockType<Block>] ? [amount?: Row<V>] : [onlyWithOneValueType: never];
