import { AttachedFields } from "../../internal/attached-fields.ts";
import { types } from "../../platform/kinds.ts";
import { builtin } from "../../platform/node.ts";

/** A `WebAssembly.Memory`. With no module, it is only a way to get pages that can grow where they are. */
export interface Memory {
  readonly buffer: ArrayBufferLike;
  grow(pages: number): number;
}

declare const WebAssembly: {
  Memory: new (size: { initial: number; maximum: number; shared: boolean }) => Memory;
};

const PAGE_BYTES = 65_536;
const MAX_PAGES = 65_536;

/** The most that one mapping can have. */
export const MAX_MAPPED_BYTES: number = MAX_PAGES * PAGE_BYTES;

/** The size of the pages that hold `bytes`. */
export function wholePages(bytes: number): number {
  return Math.ceil(bytes / PAGE_BYTES) * PAGE_BYTES;
}

/** Growth empties a buffer. A write to a file may still be reading its pages, which must then stay mapped. */
class MappedBuffer extends AttachedFields {
  // biome-ignore lint/correctness/noUnusedPrivateClassMembers: it keeps the memory alive
  readonly #memory: Memory;

  /** A shared buffer needs none of this: it is never emptied. */
  static tie(memory: Memory): void {
    if (!types.isSharedArrayBuffer(memory.buffer)) new MappedBuffer(memory);
  }

  private constructor(memory: Memory) {
    super(memory.buffer);
    this.#memory = memory;
  }
}

/**
 * Whether the process has a limit on its address space, as `ulimit -v` sets. A mapping reserves 8 GiB or more of that,
 * and the engine would hand out what it needs for itself before it refused.
 */
export function isAddressSpaceLimited(): boolean {
  try {
    // Deno would ask its user for leave to read the file.
    if ("deno" in process.versions) return false;
    return /^Max address space +\d/m.test(builtin("fs").readFileSync("/proc/self/limits", "latin1"));
  } catch {
    return false;
  }
}

/** New pages of zeros, or `undefined` if the system refuses. Only those pages are committed, and not their room to grow. */
export function mapPages(bytes: number, shared: boolean): Memory | undefined {
  try {
    const memory = new WebAssembly.Memory({ initial: bytes / PAGE_BYTES, maximum: MAX_PAGES, shared });
    MappedBuffer.tie(memory);
    return memory;
  } catch {
    return undefined;
  }
}

/**
 * Adds pages of zeros, and returns whether the system allowed that. Unless they are shared, all views become empty. From
 * the first buffer that is emptied on a thread, V8 checks for that at every access to any typed array there.
 */
export function addPages(memory: Memory, bytes: number): boolean {
  try {
    memory.grow(bytes / PAGE_BYTES);
  } catch {
    return false;
  }
  MappedBuffer.tie(memory);
  return true;
}
