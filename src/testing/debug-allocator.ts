import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
  type Ending,
} from "../allocator/allocator.ts";
import { alignmentOf, isWorthRetrying, viewOf } from "../allocator/blocks/block.ts";
import type { Charge } from "../allocator/charge.ts";
import { CheckingAllocator } from "../allocator/checking-allocator.ts";
import { checkNamedOptions, type NameOption, sizeLimit } from "../common/options.ts";
import type { Size } from "../common/size.ts";
import { labelOf, plural, show } from "../common/text.ts";
import { forEachDespiteFailures } from "../internal/dispose.ts";
import { type Linked, List } from "../internal/list.ts";
import { captureCallSite } from "../platform/stack/capture.ts";
import { BlockRecord, blockRecordOf } from "./records/block-record.ts";
import { BufferRecord, blockAround } from "./records/buffer-record.ts";
import { Fill, findChange } from "./records/fills.ts";
import { RangeMap } from "./records/range-map.ts";
import { SanitizerFaults } from "./sanitizer-faults.ts";

/** The options of a debug allocator. */
export interface DebugAllocatorOptions extends NameOption {
  /** How much freed memory to keep and watch, in at most 4,096 blocks. Default: 16 MiB. */
  quarantineBytes?: Size | undefined;
}

/** An allocator that finds stray writes. Disposal checks once more, and frees the quarantine. */
export interface DebugAllocator extends Allocator, Ending {
  /**
   * Checks every live and quarantined block for stray writes. Each one is reported once.
   *
   * @throws {MemoryCorruptedError} For the first that was written to out of bounds or after its free, or
   * for a fault that the sanitizer has found meanwhile.
   */
  check(): void;
}

/** A block of the parent's: `| guard | the user's block | guard |`. */
interface Guarded extends Linked<Guarded> {
  readonly memory: Uint8Array;
  readonly start: number;
  readonly end: number;
  readonly record: BlockRecord;
}

const GUARD_BYTES = 16;
const MAX_QUARANTINED_BLOCKS = 4096;
const DEFAULT_QUARANTINE_BYTES = 16 * 1024 * 1024;

/** Not `memory.length`, which a transfer sets to 0. */
function sizeOf({ end }: Guarded): number {
  return end + GUARD_BYTES;
}

function fillsBuffer(memory: Uint8Array): boolean {
  return memory.length === memory.buffer.byteLength;
}

/** Where a view of the block finds its record. */
function siblingsOf({ parent, block }: BlockRecord): RangeMap<BlockRecord> {
  if (parent === undefined) return BufferRecord.of(block.buffer).parts;
  parent.parts ??= new RangeMap();
  return parent.parts;
}

function paint({ memory, start, end, record: { freedAt } }: Guarded): void {
  if (memory.length === 0) return;
  memory.fill(Fill.GUARD, 0, start).fill(Fill.GUARD, end);
  if (freedAt !== undefined) memory.fill(Fill.FREED, start, end);
}

function describeDamage({ memory, start, end, record: { freedAt } }: Guarded): string | undefined {
  // A block that was emptied has taken its guards with it.
  if (memory.length === 0) return undefined;
  const inside = freedAt === undefined ? -1 : findChange(memory, start, end, Fill.FREED);
  if (inside >= 0) return `was written to after it was freed, at byte ${inside - start}`;
  const after = findChange(memory, end, memory.length, Fill.GUARD);
  if (after >= 0) return `was written to ${plural(after - end + 1, "byte")} past its end`;
  const before = findChange(memory, 0, start, Fill.GUARD);
  if (before < 0) return undefined;
  return `was written to ${plural(start - before, "byte")} before its start (was .buffer used without .byteOffset?)`;
}

class Debug extends CheckingAllocator<Guarded> implements DebugAllocator {
  readonly #parent: Allocator;
  readonly #owner: string;
  readonly #maxQuarantinedBytes: number;
  readonly #live = new List<Guarded>();
  readonly #quarantine = new List<Guarded>();
  readonly #faults: SanitizerFaults;
  #quarantinedBytes = 0;

  constructor(parent: Allocator, options: DebugAllocatorOptions | undefined) {
    const name = checkNamedOptions("debugAllocator", options, ["quarantineBytes"]);
    super(labelOf("Debug allocator", name));
    checkAllocator("debugAllocator: parent", parent);
    const { quarantineBytes = DEFAULT_QUARANTINE_BYTES } = options ?? {};
    this.#parent = parent;
    this.#owner = name === undefined ? "" : ` of ${show(name)}`;
    this.#maxQuarantinedBytes = sizeLimit("debugAllocator: quarantineBytes", quarantineBytes);
    this.#faults = new SanitizerFaults();
  }

  check(): void {
    this.#faults.check();
    for (const guarded of this.#live) this.#verify(guarded);
    for (const guarded of this.#quarantine) this.#verify(guarded);
  }

  dispose(): void {
    if (this.disposed) return;
    this.disposed = true;
    try {
      forEachDespiteFailures(
        [...this.#live, ...this.#quarantine],
        "disposing a debug allocator",
        (guarded) => (guarded.record.freedAt === undefined ? this.#verify(guarded) : this.#evict(guarded)),
      );
    } finally {
      this.#faults.end();
    }
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  protected override onCharge(bytes: number): Charge {
    return this.passCharge(this.#parent, bytes);
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    const alignment = alignmentOf(type, options);
    const start = Math.max(GUARD_BYTES, alignment);
    const end = start + bytes;
    const memory = this.#fromParent(end + GUARD_BYTES, { alignment, zero: options?.zero });
    const { freed } = BufferRecord.of(memory.buffer);
    if (fillsBuffer(memory)) freed.clear();
    const block = viewOf(type, memory.buffer, memory.byteOffset + start, length);
    const record = new BlockRecord(block, blockRecordOf(memory) ?? blockAround(memory, true), this.#owner);
    siblingsOf(record).set(record.start, record.end, record);
    record.allocatedAt = captureCallSite();
    const guarded: Guarded = { memory, start, end, record, previous: undefined, next: undefined };
    paint(guarded);
    if (options?.zero === false) memory.fill(Fill.UNZEROED, start, end);
    this.#live.push(guarded);
    this.liveBlocks.add(block, guarded);
    return block;
  }

  /** Always moves, so that a use of the old handle is a use after free. */
  protected resize(
    block: Block,
    guarded: Guarded,
    length: number,
    _bytes: number,
    options?: AllocOptions,
  ): Block {
    this.#verify(guarded);
    // Whatever the free is going to evict is evicted now, while a report still leaves the block valid.
    this.#makeRoom(sizeOf(guarded));
    return this.move(block, length, options);
  }

  protected release(_block: Block, guarded: Guarded): void {
    const damage = describeDamage(guarded);
    const { memory, record } = guarded;
    const innerDamage = record.chunk?.findDamage();
    record.close(captureCallSite());
    record.parts = record.chunk = undefined;
    BufferRecord.of(memory.buffer).freed.add(record);
    this.#live.remove(guarded);
    paint(guarded);
    try {
      this.#makeRoom(sizeOf(guarded));
    } finally {
      if (this.disposed || sizeOf(guarded) > this.#maxQuarantinedBytes) {
        this.#giveBack(guarded);
      } else {
        this.#quarantine.push(guarded);
        this.#quarantinedBytes += sizeOf(guarded);
      }
    }
    if (damage !== undefined) throw record.report(damage);
    if (innerDamage !== undefined) throw innerDamage;
  }

  #fromParent(bytes: number, options: AllocOptions): Uint8Array {
    try {
      return this.#parent.alloc(Uint8Array, bytes, options);
    } catch (error) {
      // The quarantine must not be the reason for a refusal.
      if (!isWorthRetrying(error) || this.#quarantine.length === 0) throw error;
      for (const guarded of [...this.#quarantine].reverse()) this.#evict(guarded);
      return this.#parent.alloc(Uint8Array, bytes, options);
    }
  }

  #makeRoom(bytes: number): void {
    if (bytes > this.#maxQuarantinedBytes) return;
    for (const guarded of this.#quarantine) {
      const fits = this.#quarantinedBytes + bytes <= this.#maxQuarantinedBytes;
      if (fits && this.#quarantine.length < MAX_QUARANTINED_BLOCKS) return;
      this.#evict(guarded);
    }
  }

  #evict(guarded: Guarded): void {
    this.#quarantine.remove(guarded);
    this.#quarantinedBytes -= sizeOf(guarded);
    try {
      this.#verify(guarded);
    } finally {
      this.#giveBack(guarded);
    }
  }

  #giveBack({ memory, record }: Guarded): void {
    record.isReturned = true;
    siblingsOf(record).delete(record.start, record.end, record);
    // A buffer of many blocks would collect records without end.
    if (!fillsBuffer(memory)) BufferRecord.of(memory.buffer).freed.delete(record);
    this.#parent.free(memory);
  }

  #verify(guarded: Guarded): void {
    const innerDamage = guarded.record.chunk?.findDamage();
    if (innerDamage !== undefined) throw innerDamage;
    const damage = describeDamage(guarded);
    if (damage === undefined) return;
    paint(guarded);
    throw guarded.record.report(damage);
  }
}

/**
 * Wraps an allocator to find writes outside a block, or to a freed one.
 *
 * It puts guard bytes around each block, so a `byteOffset` is never 0. It fills unzeroed memory with 0xAA
 * and freed memory with 0xDD, and keeps freed blocks in a quarantine for a while. `free`, `check()` and
 * disposal report a stray write, with the lines that allocated and freed the block.
 *
 * @example using memory = debugAllocator(slabAllocator(heapAllocator()));
 */
export function debugAllocator(parent: Allocator, options?: DebugAllocatorOptions): DebugAllocator {
  return new Debug(parent, options);
}
