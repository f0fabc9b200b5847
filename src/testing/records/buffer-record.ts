import { type BlockWatcher, FAILURE_HOOK, findRecords } from "../../allocator/watcher.ts";
import { type BlockRecord, records } from "./block-record.ts";
import { type FailureHook, PartWatcher } from "./part-watcher.ts";
import { RangeMap } from "./range-map.ts";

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

/** A buffer as earlier releases of the library see it. A frozen one has neither key. */
type MarkedBuffer = ArrayBufferLike & { [FAILURE_HOOK]?: FailureHook; [FREED_RANGES]?: Set<FreedRange> };

/** What holds for every view of one buffer, also for a view that has no record. */
export class BufferRecord {
  /** The blocks that debug allocators have freed. */
  readonly freed: Set<FreedRange>;
  /** The live and the quarantined blocks of debug allocators, except those that lie in another. */
  readonly parts: RangeMap<BlockRecord> = new RangeMap();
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

/** The smallest block that has all the bytes of `view`, by their place. With `isLiveOnly`, no ended one counts. */
export function blockAround(view: ArrayBufferView, isLiveOnly = false): BlockRecord | undefined {
  const { buffer, byteOffset, byteLength } = view;
  let parts: RangeMap<BlockRecord> | undefined = (findRecords()?.get(buffer) as BufferRecord | undefined)
    ?.parts;
  // A view that was made with no length runs past the last guard bytes, and is meant for the block at its start.
  const isOpenEnded = parts !== undefined && byteOffset + byteLength === buffer.byteLength;
  const end = byteOffset + (isOpenEnded ? 1 : byteLength);
  let found: BlockRecord | undefined;
  while (parts !== undefined && byteLength > 0) {
    const inner: BlockRecord | undefined = parts.find(byteOffset, end);
    if (inner === undefined || (isLiveOnly && !inner.isLive)) break;
    found = inner;
    parts = inner.parts;
  }
  return found;
}
