/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export { ArrayList } from "./array-list.ts";
export type { ByteSource } from "./byte-source.ts";
export { ByteWriter } from "./byte-writer.ts";
export { HashMap, type HashMapBlocks, type ReadonlyHashMap } from "./hash-map.ts";
export { HashSet, type HashSetBlocks, type ReadonlyHashSet } from "./hash-set.ts";
export {
  MultiArrayList,
  type MultiArrayListBlocks,
  type ReadonlyMultiArrayList,
} from "./multi-array-list.ts";
export { PriorityQueue } from "./priority-queue.ts";
export { type ReadLinesOptions, readLines } from "./read-lines.ts";
export type { KeyType, ValueType } from "./types.ts";
