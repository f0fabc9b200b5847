// How arenas, slabs, collections and pools tell a testing allocator about their blocks. The other side is
// testing/records. It is found through the memory itself, and so through any wrapper.
import type { AllocOptions, Block } from "./allocator.ts";

/**
 * Hears of the blocks that one allocator cuts from its parent's chunks. Another copy of the library may have
 * made it, so it stays as it is unless the number in `RECORDS` changes.
 */
export interface BlockWatcher {
  /** A request of `bytes` is about to be met without the parent. A failure sweep throws here. */
  request(bytes: number): void;
  /**
   * `block` was given out, from the chunk `place`. If it starts with the bytes of `old`, `place` may be that too.
   * This fills the rest, so an allocator whose watcher has it must not zero anything itself.
   */
  begin?(block: Block, place: Block, options: AllocOptions | undefined, old?: Block): void;
  /** `block` was freed, or has a `resized` successor. Freeing one that is not live here does nothing. */
  end?(block: Block, resized?: Block): void;
  /** Every block has ended. */
  endAll?(isDisposal: boolean): void;
  /** Throws if `chunk` was written to outside its live blocks. With `isReleased`, it is about to be freed. */
  check?(chunk: Block, isReleased: boolean): void;
}

/** What the code outside the tests may use of a block's record. */
export interface KnownBlock {
  /** The collection that holds it. `owner` is its class. */
  collection: { readonly owner: string } | undefined;
  /** What ended it, in words that follow "freed when". */
  cause: string | undefined;
  /** Where it was allocated and freed, as lines of a report. */
  history(): string[];
}

/** The record of each buffer and each view that the tests know. A record of a buffer has `watch`. */
export type Records = WeakMap<object, { watch?(earlier: BlockWatcher | undefined): BlockWatcher }>;

/** The key of a thread's `Records` on its global object. Only a debug allocator creates them. */
export const RECORDS: unique symbol = /* @__PURE__ */ Symbol.for("allokit.records.1");

/** The key under which earlier releases keep a sweep's `request` function on a buffer. */
export const FAILURE_HOOK: unique symbol = /* @__PURE__ */ Symbol.for("allokit.failurePoint");

/** This thread's records. Outside tests there are none. */
export function findRecords(): Records | undefined {
  return (globalThis as { [RECORDS]?: Records })[RECORDS];
}

/** The watcher of an allocator that has taken one more chunk, of `buffer`, if a test is watching any of them. */
export function watcherOf(
  buffer: ArrayBufferLike,
  earlier: BlockWatcher | undefined,
): BlockWatcher | undefined {
  const request = (buffer as { [FAILURE_HOOK]?: BlockWatcher["request"] })[FAILURE_HOOK];
  return findRecords()?.get(buffer)?.watch?.(earlier) ?? earlier ?? (request && { request });
}

/** The record of `block`, if the tests know it. The lookup is slow beside `subarray`, so a hot path keeps the answer. */
export function knownBlock(block: Block): KnownBlock | undefined {
  return findRecords()?.get(block) as KnownBlock | undefined;
}

/** Makes `view` end when `block` does, and returns it. */
export function endWith<T extends Block>(block: Block, view: T): T {
  const records = findRecords();
  const record = records?.get(block);
  if (record !== undefined) records?.set(view, record);
  return view;
}

/** A part of `block`, for a collection to lend to its user. It ends when the block does. */
export function lend<T extends Block>(block: T, start: number, end: number): T {
  return endWith(block, block.subarray(start, end) as T);
}
