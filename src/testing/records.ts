// What the tests know about blocks. One `WeakMap` for each thread leads from a view to the record of its block,
// and from a buffer to the record of that buffer. So memory may be frozen, and a record goes with its memory.
//
// A block's record lasts for one life of the block. When the same bytes are given out again they get a new
// record, so an old view stays ended and the new owner is not affected. Only a slab gives out the same view again.
import type { Block } from "../allocator/allocator.ts";
import { type BlockWatcher, FAILURE_HOOK, findRecords, RECORDS } from "../allocator/watcher.ts";
import { MemoryCorruptedError, pointAt } from "../common/errors.ts";
import { formatBytes } from "../common/size.ts";
import type { CallSite } from "../platform/stack/capture.ts";
import { describeCallSite } from "../platform/stack/user-frames.ts";

/** Hears of one request of `bytes`, and throws to make it fail. */
export type FailureHook = BlockWatcher["request"];

/** The bytes of a freed block, as offsets into its buffer. Earlier releases read and write this shape too. */
export interface FreedRange {
  readonly start: number;
  readonly end: number;
  /** Whether the debug allocator's parent has the memory back, and may have handed it out again. */
  isReturned: boolean;
  /** The error for a misuse, such as "was written to after it was freed". */
  report(misuse: string): Error;
}

/** The key under which earlier releases keep a buffer's freed ranges on the buffer. */
const FREED_RANGES = /* @__PURE__ */ Symbol.for("allokit.freedRanges");

/** An arena or a slab with more live blocks than this gives out the rest unwatched, as a huge `WeakMap` is slow. */
const MAX_WATCHED_BLOCKS = 65_536;

function records(): WeakMap<object, object> {
  const known = findRecords();
  if (known !== undefined) return known;
  const value = new WeakMap<object, object>();
  Reflect.defineProperty(globalThis, RECORDS, { value, configurable: true });
  return value;
}

/** The record of the block that `view` is, or that lent it. */
export function blockRecordOf(view: ArrayBufferView): BlockRecord | undefined {
  return findRecords()?.get(view) as BlockRecord | undefined;
}

/** The blocks that an arena or a slab has given out since its last reset. */
interface Generation {
  hasEnded: boolean;
  liveBlocks: number;
}

/** One life of one block. Records point only upward, so each is collected with its views. */
export class BlockRecord implements FreedRange {
  hasEnded = false;
  isReturned = false;
  readonly start: number;
  readonly end: number;
  /** The block that it was cut from, if that is known. */
  readonly parent: BlockRecord | undefined;
  readonly generation: Generation | undefined;
  /** Only a debug allocator records these. A stack for each block of an arena would slow a sweep too much. */
  allocatedAt: CallSite | undefined = undefined;
  freedAt: CallSite | undefined = undefined;
  readonly #owner: string;

  /** Begins the life of `block`. In a report, `owner` follows "A block". */
  constructor(block: Block, parent: BlockRecord | undefined, owner: string, generation?: Generation) {
    this.start = block.byteOffset;
    this.end = this.start + block.byteLength;
    this.parent = parent;
    this.generation = generation;
    this.#owner = owner;
    records().set(block, this);
  }

  /** Whether it may be used. That takes a step for each allocator that it was cut through, and no lookup. */
  get isLive(): boolean {
    return !this.hasEnded && !this.generation?.hasEnded && this.parent?.isLive !== false;
  }

  report(misuse: string): MemoryCorruptedError {
    let traced: BlockRecord | undefined = this;
    while (traced !== undefined && traced.allocatedAt === undefined) traced = traced.parent;
    const allocatedAt = traced?.allocatedAt;
    const lines = [`A block (${formatBytes(this.end - this.start)})${this.#owner} ${misuse}`];
    if (allocatedAt)
      lines.push(`${traced === this ? "" : "in a chunk "}allocated at ${describeCallSite(allocatedAt)}`);
    if (this.freedAt) lines.push(`freed at ${describeCallSite(this.freedAt)}`);
    const error = new MemoryCorruptedError(lines.join("\n  "));
    // The check may run far from the fault; the block's own line says more.
    if (allocatedAt) pointAt(error, allocatedAt);
    return error;
  }
}

/** Keeps the records of the blocks of one arena or slab. */
class PartWatcher implements BlockWatcher {
  /** The first hook that any of its chunks has had. */
  hook: FailureHook | undefined = undefined;
  #generation: Generation = { hasEnded: false, liveBlocks: 0 };

  request(bytes: number): void {
    this.hook?.(bytes);
  }

  begin(block: Block, place: Block): void {
    const generation = this.#generation;
    if (generation.liveBlocks === MAX_WATCHED_BLOCKS) {
      // A slab gives the same object out again, which must not keep the record of its last life.
      records().delete(block);
      return;
    }
    const known = blockRecordOf(place);
    const chunk = known?.generation === generation ? known.parent : known;
    new BlockRecord(block, chunk, " of an arena or a slab", generation);
    generation.liveBlocks++;
  }

  end(block: Block): void {
    const record = blockRecordOf(block);
    if (record?.generation !== this.#generation || record.hasEnded) return;
    record.hasEnded = true;
    this.#generation.liveBlocks--;
  }

  endAll(): void {
    this.#generation.hasEnded = true;
    this.#generation = { hasEnded: false, liveBlocks: 0 };
  }
}

/** A buffer as earlier releases of the library see it. A frozen one has neither key. */
type MarkedBuffer = ArrayBufferLike & { [FAILURE_HOOK]?: FailureHook; [FREED_RANGES]?: Set<FreedRange> };

/** What holds for every view of one buffer, also for a view that has no record. */
export class BufferRecord {
  /** The blocks that debug allocators have freed. */
  readonly freed: Set<FreedRange>;
  readonly #buffer: MarkedBuffer;
  #failureHook: FailureHook | undefined;

  /** The record of `buffer`, which is made if there is none. */
  static of(buffer: ArrayBufferLike): BufferRecord {
    return (records().get(buffer) as BufferRecord | undefined) ?? new BufferRecord(buffer);
  }

  /** The freed blocks of any buffer. It makes no record. */
  static freedIn(buffer: MarkedBuffer): Iterable<FreedRange> {
    return (findRecords()?.get(buffer) as BufferRecord | undefined)?.freed ?? buffer[FREED_RANGES] ?? [];
  }

  private constructor(buffer: MarkedBuffer) {
    this.#buffer = buffer;
    this.freed = buffer[FREED_RANGES] ?? new Set();
    Reflect.defineProperty(buffer, FREED_RANGES, { value: this.freed });
    records().set(buffer, this);
  }

  /** Gives `hook` to each arena or slab that goes on to take a chunk of this buffer. */
  setFailureHook(hook: FailureHook): void {
    this.#failureHook = hook;
    Reflect.defineProperty(this.#buffer, FAILURE_HOOK, { value: hook, configurable: true });
  }

  /** Watches an arena or a slab that has taken a chunk of this buffer, through its `earlier` watcher if it has one. */
  watch(earlier: BlockWatcher | undefined): BlockWatcher {
    const watcher = earlier ?? new PartWatcher();
    // By name, since another copy of the library may have made it.
    if ("hook" in watcher) watcher.hook ??= this.#buffer[FAILURE_HOOK] ?? this.#failureHook;
    return watcher;
  }
}
