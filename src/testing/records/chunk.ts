import { bytesOf } from "../../platform/bytes.ts";
import type { BlockRecord, ChunkCheck } from "./block-record.ts";
import { Fill, findChange } from "./fills.ts";
import { type Range, RangeMap } from "./range-map.ts";

/** A chunk of an arena or a slab under test. Each byte that is in no live block is 0xDD. Offsets are the buffer's. */
export class Chunk implements ChunkCheck {
  readonly record: BlockRecord;
  readonly parts: RangeMap<BlockRecord> = new RangeMap();
  readonly #bytes: Uint8Array;

  /** Takes over the block of `record`. A chunk that has grown keeps its contents, from `keptStart` to `keptEnd`. */
  constructor(record: BlockRecord, keptStart: number, keptEnd: number) {
    this.record = record;
    this.#bytes = bytesOf(record.block);
    record.chunk = this;
    record.parts = this.parts;
    this.#fill(record.start, keptStart);
    this.#fill(keptEnd, record.end);
  }

  /** Whether its bytes are still the allocator's. Its parent may have been reset, or its memory emptied. */
  get #isHeld(): boolean {
    return this.record.chunk === this && this.record.isLive && this.#bytes.length > 0;
  }

  /** Fills what is left of a block that has ended. A block that was resized in place has taken the rest. */
  fillFreed(part: BlockRecord): void {
    for (const { start, end, value } of this.parts.overlapping(part.start, part.end)) {
      if (value === part) this.#fill(start, end);
    }
  }

  /** Fills every live block, just before all of them end. */
  fillAll(): void {
    for (const { start, end, value } of this.parts.ranges) if (value.isLive) this.#fill(start, end);
  }

  /** The first stray write in these bytes, or in the chunks of the blocks there. It is undone, so it is found once. */
  findDamage(start = this.record.start, end = this.record.end): Error | undefined {
    if (!this.#isHeld) return undefined;
    let from = start;
    for (const part of this.parts.overlapping(start, end)) {
      if (!part.value.isLive) continue;
      const damage = this.#findWrite(from, part.start) ?? part.value.chunk?.findDamage();
      if (damage !== undefined) return damage;
      from = part.end;
    }
    return this.#findWrite(from, end);
  }

  /** Leaves the memory to its next owner. */
  release(): void {
    if (this.record.chunk === this) this.record.chunk = this.record.parts = undefined;
  }

  #findWrite(from: number, to: number): Error | undefined {
    const base = this.record.start;
    const at = base + findChange(this.#bytes, from - base, to - base, Fill.FREED);
    if (at < base) return undefined;
    const [freed] = this.parts.overlapping(at, at + 1) as (Range<BlockRecord> | undefined)[];
    // All of them, or one bug in a loop would be reported for each block.
    let start = base;
    for (const part of this.parts.ranges) {
      if (!part.value.isLive) continue;
      this.#fill(start, part.start);
      start = part.end;
    }
    this.#fill(start, this.record.end);
    if (freed)
      return freed.value.report(`was written to after it was freed, at byte ${at - freed.value.start}`);
    return this.record.report(
      `of an arena or a slab was written to outside its live blocks, at byte ${at - base}`,
    );
  }

  #fill(start: number, end: number): void {
    if (this.#isHeld) this.#bytes.fill(Fill.FREED, start - this.record.start, end - this.record.start);
  }
}
