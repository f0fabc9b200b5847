// A debug allocator notes each range that it frees on the range's buffer. So a pool can recognise a freed
// block, or a part of one, whichever debug allocator it came from.
import { isProxy, types } from "../platform/kinds.ts";

/** What freed memory is filled with. */
export const FREED_FILL = 0xdd;

/** The bytes of a freed block, as offsets into its buffer. */
export interface FreedRange {
  readonly start: number;
  readonly end: number;
  /** Whether the debug allocator's parent has the memory back, and may have handed it out again. */
  isReturned: boolean;
  /** The error for a misuse, with where the block was allocated and freed. */
  report(misuse: string): Error;
}

const RANGES = /* @__PURE__ */ Symbol.for("allokit.freedRanges");

/** The freed ranges of `buffer`, if it ever had one. */
export function freedRangesOf(buffer: ArrayBufferLike): Set<FreedRange> | undefined {
  return (buffer as { [RANGES]?: Set<FreedRange> })[RANGES];
}

/** Notes a freed range. The frozen buffer of a shared `WebAssembly.Memory` takes no note. */
export function markFreed(buffer: ArrayBufferLike, range: FreedRange): void {
  if (freedRangesOf(buffer) === undefined) Reflect.defineProperty(buffer, RANGES, { value: new Set() });
  freedRangesOf(buffer)?.add(range);
}

function freedRangeAround({ buffer, byteOffset, byteLength }: ArrayBufferView): FreedRange | undefined {
  if (byteLength === 0) return undefined;
  for (const range of freedRangesOf(buffer) ?? []) {
    if (byteOffset < range.start || byteOffset + byteLength > range.end) continue;
    if (!range.isReturned) return range;
    if (new Uint8Array(buffer, byteOffset, byteLength).every((byte) => byte === FREED_FILL)) return range;
  }
  return undefined;
}

/** What a clone of `value` includes, without getters: the clone itself must be their only call. */
function contentsOf(value: object): Iterable<unknown> {
  if (isProxy(value)) return [];
  if (Array.isArray(value)) return Object.values(value);
  if (types.isSet(value) || types.isMap(value)) return value;
  return Object.keys(value).map((key) => Object.getOwnPropertyDescriptor(value, key)?.value);
}

/**
 * Looks for freed memory at any depth of `value`.
 *
 * @throws {MemoryCorruptedError} Saying that the block `misuse`, such as "was passed to a task".
 */
export function checkNotFreed(value: unknown, misuse: string): void {
  if (typeof value !== "object" || value === null) return;
  // A set visits what is added while it is iterated.
  const found = new Set([value]);
  for (const item of found) {
    if (ArrayBuffer.isView(item)) {
      const range = freedRangeAround(item);
      if (range !== undefined) throw range.report(`${misuse} after it was freed`);
    } else {
      for (const part of contentsOf(item)) if (typeof part === "object" && part !== null) found.add(part);
    }
  }
}
