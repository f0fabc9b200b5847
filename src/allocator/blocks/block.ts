import { isOutOfMemory, OutOfMemoryError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { show } from "../../common/text.ts";
import { isBuffer, NodeBuffer } from "../../platform/bytes.ts";
import { isTypedArray } from "../../platform/kinds.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "../allocator.ts";

interface TypedArrayClass<T> {
  readonly BYTES_PER_ELEMENT: number;
  new (length: number): T;
  new (buffer: ArrayBufferLike, byteOffset: number, length: number): T;
}

/** The largest element: memory aligned to this suits every type of block. */
export const ANY_TYPE_ALIGNMENT = 8;

/** For memory that is about to be overwritten. */
export const UNZEROED: AllocOptions = /* @__PURE__ */ Object.freeze({ zero: false });

/** The class by which Node's `subarray` makes a `Buffer`, in half the time of `Buffer.from`. */
const BufferView = (NodeBuffer as { [Symbol.species]?: unknown } | undefined)?.[Symbol.species] ?? NodeBuffer;

function checkUnusualLength(length: unknown): void {
  const isNumber = typeof length === "number";
  // A whole number too large to be exact is not malformed; it is more memory than there is.
  if (isNumber && length > Number.MAX_SAFE_INTEGER) {
    throw new OutOfMemoryError(`The engine cannot hold ${length} elements`);
  }
  if (Number.isSafeInteger(length) && (length as number) >= 0) return;
  refuse("length must be a whole number, 0 or more", length, isNumber ? RangeError : TypeError);
}

/** A function of its own, so that the checks stay small enough to be inlined into a caller's loop. */
function refuse(rule: string, value: unknown, ErrorClass = TypeError): never {
  throw new ErrorClass(`${rule}, got ${show(value)}`);
}

function checkAlignment(alignment: number): void {
  // Only a power of two is its own lowest bit, and `&` keeps it within 32 bits.
  if (typeof alignment !== "number" || alignment < 1 || (alignment & -alignment) !== alignment) {
    refuse("alignment must be a power of two from 1 to 2^30", alignment, RangeError);
  }
}

function checkAllocOptions(options: AllocOptions): void {
  if (typeof options !== "object" || options === null) refuse("options must be an object", options);
  const { alignment, zero } = options;
  if (zero !== undefined && typeof zero !== "boolean") refuse("zero must be true or false", zero);
  if (alignment !== undefined) checkAlignment(alignment);
}

/** The size of one element of `type`, which is checked to be a class of blocks. */
export function elementBytes(type: BlockType<Block>): number {
  const size = typeof type === "function" ? (type as TypedArrayClass<Block>).BYTES_PER_ELEMENT : undefined;
  if (size === undefined) refuse("type must be a typed array class or Buffer", type);
  return size;
}

/** Checks the arguments of a request, and returns its size in bytes. */
export function requestBytes(
  type: BlockType<Block>,
  length: number,
  options: AllocOptions | undefined,
): number {
  const size = elementBytes(type);
  if (typeof length !== "number" || length >>> 0 !== length) checkUnusualLength(length);
  if (options !== undefined) checkAllocOptions(options);
  return length * size;
}

/** What the `byteOffset` of a checked request must be a multiple of. */
export function alignmentOf(type: BlockType<Block>, options: AllocOptions | undefined): number {
  return Math.max((type as TypedArrayClass<Block>).BYTES_PER_ELEMENT, options?.alignment ?? 1);
}

/** The next multiple of a power of two. Exact past 32 bits, since only the padding is masked. */
export function alignUp(offset: number, alignment: number): number {
  // Not `-offset`: that is -0 at the start of a chunk, and makes the engine use floating point.
  return offset + ((0 - offset) & (alignment - 1));
}

/** Refuses anything but a typed array. */
export function checkBlock(value: unknown): asserts value is Block {
  if (!isTypedArray(value)) refuse("block must be a typed array", value);
}

/** The class of a block, which is checked to be one. */
export function typeOf<T extends Block>(block: T): BlockType<T> {
  checkBlock(block);
  return (isBuffer(block) ? NodeBuffer : block.constructor) as unknown as BlockType<T>;
}

/** A block over existing memory. */
export function viewOf<T extends Block>(
  type: BlockType<T>,
  buffer: ArrayBufferLike,
  byteOffset: number,
  length: number,
): T {
  if ((type as unknown) !== NodeBuffer) return new (type as TypedArrayClass<T>)(buffer, byteOffset, length);
  // Elsewhere the class is `Buffer` itself, whose constructor is deprecated.
  if (BufferView === NodeBuffer) return Buffer.from(buffer, byteOffset, length) as Block as T;
  return new (BufferView as TypedArrayClass<T>)(buffer, byteOffset, length);
}

/** A zeroed block that owns its `ArrayBuffer`. */
export function newBlock<T extends Block>(type: BlockType<T>, length: number): T {
  return (type as unknown) === NodeBuffer
    ? (Buffer.alloc(length) as Block as T)
    : new (type as TypedArrayClass<T>)(length);
}

/** Refuses a block or a chunk that has been emptied, whose contents would otherwise be silently lost. */
export function checkIntact(block: Block): void {
  try {
    // It looks like any block of length 0, but its methods throw.
    if (block.length === 0) block.at(0);
  } catch {
    throw new TypeError("This memory was emptied: its WebAssembly.Memory grew, or it was transferred");
  }
}

/** A new block of `allocator` that starts with as much of `source` as fits. */
export function copyOf<T extends Block>(
  allocator: Allocator,
  source: T,
  length: number,
  options: AllocOptions | undefined,
): T {
  const copy = allocator.alloc(typeOf(source), length, options);
  try {
    // Only now, since that very allocation may have grown the memory that both lie in.
    checkIntact(source);
  } catch (error) {
    allocator.free(copy);
    throw error;
  }
  (copy as Uint8Array).set((source.length > length ? source.subarray(0, length) : source) as Uint8Array);
  return copy;
}

/** The refusal of an allocator with a limit in bytes. `detail` goes on from "is in use". */
export function bytesRefused(
  label: string,
  figures: { budget?: string | undefined; limit: number; used: number; requested: number },
  detail = "",
): OutOfMemoryError {
  const { limit, used, requested } = figures;
  const asked = formatBytes(requested);
  // Rounding must not make a refusal read as if the request had fitted.
  const over = used + requested - limit;
  const excess = over > 0 && asked === formatBytes(limit - used) ? ` (${formatBytes(over)} too much)` : "";
  const message = `${label} refused ${asked}${excess}: ${formatBytes(used)} of ${formatBytes(limit)} is in use`;
  return new OutOfMemoryError(message + detail, figures);
}

/**
 * The key of the number that identifies a refusal which a test has injected. It is a string, since a symbol
 * would be lost when the error crosses from a task. Earlier releases look for this very name.
 */
export const FAILURE_ID = "isStaged";

/** Whether to try again with less after `error`. An injected refusal is not retried: it must reach the caller. */
export function isWorthRetrying(error: unknown): boolean {
  return isOutOfMemory(error) && !(FAILURE_ID in error);
}
