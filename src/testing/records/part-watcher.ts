import type { AllocOptions, Block } from "../../allocator/allocator.ts";
import { type BlockWatcher, endWith } from "../../allocator/watcher.ts";
import { bytesOf } from "../../platform/bytes.ts";
import { findSanitizer } from "../../platform/sanitizer.ts";
import { type CallSite, captureCallSite } from "../../platform/stack/capture.ts";
import { BlockRecord, blockRecordOf, Lifetime } from "./block-record.ts";
import { Chunk } from "./chunk.ts";
import { Fill } from "./fills.ts";

/** Hears of one request of `bytes`, and throws to make it fail. */
export type FailureHook = BlockWatcher["request"];

/** With this many live blocks, those that follow in a chunk share one record, and end only with a reset. */
const MAX_WATCHED_BLOCKS = 65_536;

/** With this many, those that follow get no stack. */
const MAX_TRACED_BLOCKS = 8192;

/** How many ended blocks it remembers by their place, in order to name one that is written to. */
const MAX_ENDED_BLOCKS = 4096;

const OWNER = " of an arena or a slab";

/** Keeps the records of the blocks of one arena or slab, and fills and checks its memory. */
export class PartWatcher implements BlockWatcher {
  /** The first hook that any of its chunks has had. */
  hook: FailureHook | undefined = undefined;
  /** Only those that a test knows as blocks. Of any other, it could not tell when the parent takes it back. */
  readonly #chunks = new Map<BlockRecord | undefined, Chunk>();
  #generation = new Lifetime();
  #liveBlocks = 0;
  #endedSincePruning = 0;

  request(bytes: number): void {
    this.hook?.(bytes);
  }

  begin(block: Block, place: Block, options: AllocOptions | undefined, old?: Block): void {
    const earlier = old && this.#ownRecord(old);
    // A part of a block that it does not know by itself.
    if (place === old && earlier === undefined) return void endWith(old, block);
    const parent = place === old ? earlier?.parent : blockRecordOf(place);
    const [start, end] = [block.byteOffset, block.byteOffset + block.byteLength];
    const keptBytes = Math.min(old?.byteLength ?? 0, block.byteLength);
    if (earlier !== undefined && earlier.parent !== parent) this.#forget(earlier.parent);
    let chunk = this.#chunks.get(parent);
    if (chunk === undefined && parent?.block === place) {
      chunk = new Chunk(parent, start, start + keptBytes);
      this.#chunks.set(parent, chunk);
    }
    const damage = chunk?.findDamage(start + keptBytes, end);
    if (damage !== undefined) throw damage;
    bytesOf(block).fill(options?.zero === false ? Fill.UNZEROED : 0, keptBytes);
    if (this.#liveBlocks < MAX_WATCHED_BLOCKS || earlier !== undefined || start === chunk?.record.start) {
      const record = new BlockRecord(block, parent, OWNER, this.#generation);
      if (this.#liveBlocks++ < MAX_TRACED_BLOCKS) record.allocatedAt = this.#trace();
      chunk?.parts.set(start, end, record);
    } else if (chunk !== undefined && !chunk.parts.find(start, end)?.isLive) {
      const rest = bytesOf(place).subarray(start - chunk.record.start);
      chunk.parts.set(start, chunk.record.end, new BlockRecord(rest, parent, OWNER, this.#generation));
    }
  }

  end(block: Block, resized?: Block): void {
    const record = this.#ownRecord(block);
    if (record === undefined) {
      // An arena has no check of its own. A free after a reset is harmless, and `using` often does one.
      const isFreedTwice = resized === undefined && blockRecordOf(block)?.generation === this.#generation;
      if (isFreedTwice || resized?.length) findSanitizer()?.checkPassed(block, resized ? "realloc" : "free");
      return;
    }
    this.#prune(1);
    this.#liveBlocks--;
    record.close(record.allocatedAt && this.#trace());
    this.#chunks.get(record.parent)?.fillFreed(record);
  }

  endAll(isDisposal: boolean): void {
    this.#prune(this.#liveBlocks);
    for (const chunk of this.#chunks.values()) chunk.fillAll();
    this.#generation.close(this.#trace());
    this.#generation.cause = `its arena was ${isDisposal ? "disposed" : "reset"}`;
    this.#generation = new Lifetime();
    this.#liveBlocks = 0;
  }

  check(chunk: Block, isReleased: boolean): void {
    const record = blockRecordOf(chunk);
    const damage = this.#chunks.get(record)?.findDamage();
    if (isReleased) this.#forget(record);
    if (damage !== undefined) throw damage;
  }

  /** The record of `block`, if it is one of this allocator's and has not been freed. */
  #ownRecord(block: Block): BlockRecord | undefined {
    const record = blockRecordOf(block);
    return record?.block === block && record.generation === this.#generation && !record.hasEnded
      ? record
      : undefined;
  }

  #forget(record: BlockRecord | undefined): void {
    this.#chunks.get(record)?.release();
    this.#chunks.delete(record);
  }

  /** A sweep repeats each allocation many times, and a stack for each would slow it too much. */
  #trace(): CallSite | undefined {
    return this.hook === undefined || findSanitizer() !== undefined ? captureCallSite() : undefined;
  }

  /** Called before `count` blocks end, so that those are remembered. */
  #prune(count: number): void {
    if (this.#endedSincePruning > MAX_ENDED_BLOCKS) {
      this.#endedSincePruning = 0;
      const maps = Array.from(this.#chunks.values(), ({ parts }) => parts);
      const all = maps.reduce((sum, { ranges }) => sum + ranges.length, 0);
      if (all - this.#liveBlocks > MAX_ENDED_BLOCKS) {
        for (const parts of maps) parts.ranges = parts.ranges.filter(({ value }) => value.isLive);
      }
    }
    this.#endedSincePruning += count;
  }
}
