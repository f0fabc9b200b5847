import { checkNamedOptions, type NameOption, sizeLimit } from "../common/options.ts";
import type { Size } from "../common/size.ts";
import { labelOf } from "../common/text.ts";
import { forEachDespiteFailures } from "../internal/dispose.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
  type Ending,
} from "./allocator.ts";
import type { RetentionStats } from "./arena/arena.ts";
import {
  ANY_TYPE_ALIGNMENT,
  alignmentOf,
  checkIntact,
  isWorthRetrying,
  typeOf,
  viewOf,
} from "./blocks/block.ts";
import type { BlockEntry } from "./blocks/live-blocks.ts";
import { pin } from "./blocks/pin.ts";
import type { Charge } from "./charge.ts";
import { CheckingAllocator } from "./checking-allocator.ts";
import { type BlockWatcher, watcherOf } from "./watcher.ts";

/** The options of `slabAllocator`. */
export interface SlabAllocatorOptions extends NameOption {
  /** The most unused memory to keep for reuse. Default: 16 MiB. */
  retainBytes?: Size | undefined;
}

/**
 * An allocator that reuses freed blocks. Disposal returns its unused memory to the parent. Live blocks are
 * returned when they are freed.
 */
export interface SlabAllocator extends Allocator, Ending {
  /** Returns all unused memory to the parent. */
  trim(): void;
  /** Returns the bytes in use and the bytes retained. */
  stats(): RetentionStats;
}

/** One block of the parent's, and the block last handed out over it. */
interface Slot {
  readonly memory: Uint8Array;
  readonly capacity: number;
  /** The idle list that it returns to, or `UNPOOLED`. */
  readonly sizeClass: number;
  type: BlockType<Block> | undefined;
  block: Block | undefined;
  entry: BlockEntry | undefined;
  bytes: number;
  nextIdle: Slot | undefined;
}

const DEFAULT_RETAIN_BYTES = 16 * 1024 * 1024;
const MAX_POOLED_BYTES = 0x4000_0000;
/** About what the objects of one slot cost, which for a tiny block is far more than its bytes. */
const SLOT_OVERHEAD_BYTES = 512;
const MIN_IDLE_SLOTS = 256;
const UNPOOLED = -1;

/** Classes go in steps of 16 up to 64 bytes, then four to each doubling: rounding adds under 25%. */
function sizeClassOf(bytes: number): number {
  if (bytes <= 64) return (bytes - 1) >> 4;
  const shift = 29 - Math.clz32(bytes - 1);
  return (shift - 4) * 4 + ((bytes - 1) >> shift);
}

function capacityOf(sizeClass: number): number {
  return sizeClass < 4 ? (sizeClass + 1) * 16 : ((sizeClass & 3) + 5) * 2 ** ((sizeClass >> 2) + 3);
}

class Slab extends CheckingAllocator<Slot> implements SlabAllocator {
  readonly #parent: Allocator;
  readonly #retainBytes: number;
  readonly #maxIdleSlots: number;
  /** For each size class, the most recently freed slot, whose memory is the likeliest to be in cache. */
  readonly #idle: (Slot | undefined)[] = new Array(sizeClassOf(MAX_POOLED_BYTES) + 1).fill(undefined);
  #idleBytes = 0;
  #idleSlots = 0;
  #heldBytes = 0;
  #liveBytes = 0;
  #watcher: BlockWatcher | undefined = undefined;

  constructor(parent: Allocator, options: SlabAllocatorOptions | undefined) {
    super(labelOf("Slab", checkNamedOptions("slabAllocator", options, ["retainBytes"])));
    checkAllocator("slabAllocator: parent", parent);
    this.#parent = parent;
    const retainBytes = options?.retainBytes === undefined ? DEFAULT_RETAIN_BYTES : options.retainBytes;
    this.#retainBytes = sizeLimit("slabAllocator: retainBytes", retainBytes);
    this.#maxIdleSlots = Math.max(MIN_IDLE_SLOTS, this.#retainBytes / SLOT_OVERHEAD_BYTES);
  }

  stats(): RetentionStats {
    return { liveBytes: this.#liveBytes, retainedBytes: this.#heldBytes - this.#liveBytes };
  }

  trim(): void {
    const slots: Slot[] = [];
    for (const first of this.#idle) for (let slot = first; slot; slot = slot.nextIdle) slots.push(slot);
    this.#idle.fill(undefined);
    this.#idleBytes = this.#idleSlots = 0;
    forEachDespiteFailures(slots, "trimming a slab", (slot) => this.#giveBack(slot));
  }

  dispose(): void {
    this.disposed = true;
    this.trim();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  protected override onCharge(bytes: number): Charge {
    return this.passCharge(this.#parent, bytes);
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    const alignment = alignmentOf(type, options);
    const slot = this.#takeIdle(bytes, alignment) ?? this.#newSlot(bytes, alignment);
    // A test must be able to tell the old block from the new one.
    if (slot.type !== type || slot.bytes !== bytes || this.#watcher !== undefined) {
      return this.#handOut(slot, type, length, bytes, options);
    }
    if (options?.zero !== false) slot.memory.fill(0, 0, bytes);
    this.#liveBytes += bytes;
    // Making a view is most of the cost, so the old one is used again when it has the right shape.
    this.liveBlocks.addAgain(slot.entry as BlockEntry, slot);
    return slot.block as Block;
  }

  protected resize(block: Block, slot: Slot, length: number, bytes: number, options?: AllocOptions): Block {
    checkIntact(block);
    const type = typeOf(block);
    const oldBytes = slot.bytes;
    const canStay = bytes <= slot.capacity && slot.memory.byteOffset % alignmentOf(type, options) === 0;
    const isWasteful = bytes < oldBytes && bytes < slot.capacity / 2 && slot.sizeClass !== 0;
    if (!canStay || isWasteful) {
      try {
        return this.move(block, length, options);
      } catch (error) {
        if (!canStay || !isWorthRetrying(error)) throw error;
      }
    }
    if (bytes > oldBytes) this.#watcher?.request(bytes - oldBytes);
    const resized = this.#handOut(slot, type, length, bytes, options, block);
    this.liveBlocks.remove(block);
    this.#watcher?.end?.(block);
    return resized;
  }

  protected release(block: Block, slot: Slot): void {
    this.#watcher?.end?.(block);
    this.#liveBytes -= slot.bytes;
    // Even pinned memory is detached when it is part of a WebAssembly.Memory that grows.
    const isReusable = slot.sizeClass !== UNPOOLED && slot.memory.length !== 0 && !this.disposed;
    if (isReusable && (this.#hasRoomFor(slot) || this.#evictFor(slot))) {
      slot.nextIdle = this.#idle[slot.sizeClass];
      this.#idle[slot.sizeClass] = slot;
      this.#idleBytes += slot.capacity;
      this.#idleSlots++;
    } else {
      this.#giveBack(slot);
    }
  }

  /** A new view of the slot. It starts with the bytes of `old`, if it takes the place of that. */
  #handOut(
    slot: Slot,
    type: BlockType<Block>,
    length: number,
    bytes: number,
    options: AllocOptions | undefined,
    old?: Block,
  ): Block {
    const { memory } = slot;
    const block = viewOf(type, memory.buffer, memory.byteOffset, length);
    const oldBytes = old === undefined ? 0 : slot.bytes;
    if (this.#watcher?.begin) this.#watcher.begin(block, memory, options, old);
    else if (options?.zero !== false) memory.fill(0, oldBytes, bytes);
    this.#liveBytes += bytes - oldBytes;
    slot.type = type;
    slot.block = block;
    slot.entry = this.liveBlocks.addNew(block, slot);
    slot.bytes = bytes;
    return block;
  }

  #takeIdle(bytes: number, alignment: number): Slot | undefined {
    const slot = bytes <= MAX_POOLED_BYTES ? this.#idle[sizeClassOf(bytes)] : undefined;
    if (slot === undefined) return undefined;
    if (alignment > ANY_TYPE_ALIGNMENT && slot.memory.byteOffset % alignment !== 0) return undefined;
    if (slot.memory.length === 0 || this.#watcher !== undefined) this.#checkReuse(slot, bytes);
    return this.#unlist(slot);
  }

  /** A separate method, so that the hot path stays small enough to be inlined. */
  #checkReuse({ memory }: Slot, bytes: number): void {
    // Trimmed first, so that the next request finds no emptied slot.
    if (memory.length === 0) this.trim();
    checkIntact(memory);
    this.#watcher?.check?.(memory, false);
    this.#watcher?.request(bytes);
  }

  /** Takes out the first idle slot of its class. */
  #unlist(slot: Slot): Slot {
    this.#idle[slot.sizeClass] = slot.nextIdle;
    this.#idleBytes -= slot.capacity;
    this.#idleSlots--;
    slot.nextIdle = undefined;
    return slot;
  }

  #hasRoomFor(slot: Slot): boolean {
    return this.#idleBytes + slot.capacity <= this.#retainBytes && this.#idleSlots < this.#maxIdleSlots;
  }

  /** Drops idle slots of other classes, so that a past burst of one size does not block all reuse. */
  #evictFor(slot: Slot): boolean {
    for (let sizeClass = this.#idle.length - 1; sizeClass >= 0; sizeClass--) {
      while (sizeClass !== slot.sizeClass && this.#idle[sizeClass] !== undefined) {
        this.#giveBack(this.#unlist(this.#idle[sizeClass] as Slot));
        if (this.#hasRoomFor(slot)) return true;
      }
    }
    return false;
  }

  #newSlot(bytes: number, alignment: number): Slot {
    const sizeClass = bytes <= MAX_POOLED_BYTES ? sizeClassOf(bytes) : UNPOOLED;
    const isPooled = sizeClass !== UNPOOLED && capacityOf(sizeClass) <= this.#retainBytes;
    const capacity = isPooled ? capacityOf(sizeClass) : bytes;
    try {
      return this.#fromParent(
        capacity,
        Math.max(alignment, ANY_TYPE_ALIGNMENT),
        isPooled ? sizeClass : UNPOOLED,
      );
    } catch (error) {
      // Neither idle memory nor rounding may be the reason for a refusal.
      if (!isWorthRetrying(error) || (this.#idleBytes === 0 && capacity === bytes)) throw error;
      this.trim();
      return this.#fromParent(bytes, alignment, UNPOOLED);
    }
  }

  #fromParent(capacity: number, alignment: number, sizeClass: number): Slot {
    const memory = this.#parent.alloc(Uint8Array, capacity, { alignment, zero: false });
    pin(memory.buffer);
    this.#watcher = watcherOf(memory.buffer, this.#watcher);
    this.#heldBytes += capacity;
    return {
      memory,
      capacity,
      sizeClass,
      type: undefined,
      block: undefined,
      entry: undefined,
      bytes: 0,
      nextIdle: undefined,
    };
  }

  #giveBack(slot: Slot): void {
    this.#heldBytes -= slot.capacity;
    try {
      this.#watcher?.check?.(slot.memory, true);
    } finally {
      this.#parent.free(slot.memory);
    }
  }
}

/**
 * Creates an allocator that keeps freed blocks and reuses them for requests of a similar size.
 *
 * It reuses the typed-array object too. So after a freed block has been given out again, an old reference to
 * it looks the same as the new one. Over a testing allocator it makes a new object each time, so that tests find that mistake.
 *
 * A block grows in place while it fits its size class.
 *
 * @example using memory = slabAllocator(heapAllocator(), { retainBytes: "8 MiB" });
 */
export function slabAllocator(parent: Allocator, options?: SlabAllocatorOptions): SlabAllocator {
  return new Slab(parent, options);
}
