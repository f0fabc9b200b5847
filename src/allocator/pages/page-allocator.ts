import { checkOptions } from "../../common/options.ts";
import { show } from "../../common/text.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "../allocator.ts";
import { typeOf, viewOf } from "../blocks/block.ts";
import { CheckingAllocator } from "../checking-allocator.ts";
import { HeapAllocator } from "../heap.ts";
import { sharedHeap } from "../shared.ts";
import { type PageOptions, PageStore, type Pages } from "./page-store.ts";

/** The options of `pageAllocator`. */
export interface PageAllocatorOptions {
  /** Whether its blocks are shared memory, which tasks can read and write without a copy. Default: false. */
  shared?: boolean | undefined;
}

/** A block of this size or more gets pages of its own. A smaller one is cheap to copy, and to leave as garbage. */
export const LARGE_BLOCK_BYTES: number = 256 * 1024;

/** Zeroes the bytes of a block from `start` to `end`, but does not touch a page that is zero already. */
function handOut({ memory, entry }: Pages, start: number, end: number, options?: AllocOptions): void {
  if (options?.zero !== false) new Uint8Array(memory.buffer).fill(0, start, Math.min(end, entry.dirtyBytes));
  entry.dirtyBytes = Math.max(entry.dirtyBytes, end);
}

/** The page allocator, as a class for scratch memory to use. The record of a block on the heap is `null`. */
export class PageAllocator extends CheckingAllocator<Pages | null> {
  readonly store: PageStore;
  readonly #heap: Allocator;

  constructor(options: PageOptions) {
    super("The page allocator");
    this.store = new PageStore(options);
    this.#heap = options.shared ? sharedHeap("pageAllocator") : new HeapAllocator();
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    const pages = bytes < LARGE_BLOCK_BYTES ? undefined : this.store.take(bytes);
    if (pages !== undefined) handOut(pages, 0, bytes, options);
    const block = pages
      ? viewOf(type, pages.memory.buffer, 0, length)
      : this.#heap.alloc(type, length, options);
    this.liveBlocks.addNew(block, pages ?? null);
    return block;
  }

  protected resize(
    block: Block,
    pages: Pages | null,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): Block {
    const [type, oldBytes] = [typeOf(block), block.byteLength];
    if (pages !== null && bytes >= LARGE_BLOCK_BYTES && this.store.resize(pages, bytes)) {
      handOut(pages, oldBytes, bytes, options);
      return this.replace(block, viewOf(type, pages.memory.buffer, 0, length), pages);
    }
    return this.move(block, length, options);
  }

  protected release(block: Block, pages: Pages | null): void {
    if (pages === null) this.#heap.free(block);
    else this.store.giveBack(pages);
  }
}

/**
 * Creates an allocator on which a cap also says how much memory is resident.
 *
 * A block of 256 KiB or more gets pages of its own from the system, and grows where it is. When it is freed, the next
 * large block gets its pages, or else a garbage collection returns them. Smaller blocks come from the heap, and so does
 * any block for which the system refuses pages. A large block cannot be transferred, and growth empties its old views.
 *
 * - If new pages would pass the most that was in use by an eighth, and by 16 MiB, it forces a collection. That
 *   needs Node's inspector, and the garbage to be half the size of the heap. It may clear a `WeakRef` that you have
 *   just used.
 * - Pages never shrink. A block moves to fewer only when it needs less than half of its own, so shrinking filled
 *   blocks can leave twice a cap resident.
 * - Address space that no block has grown into is not committed. But each large block reserves about 10 GiB of it,
 *   so one allocator maps at most 1,024. Beyond that, and under `ulimit -v`, it uses the heap.
 * - Once any buffer has been emptied on a thread, by growth or by a transfer, V8 checks for that at each access to
 *   a typed array there. A loop that does nothing else can then take twice as long.
 *
 * @example const memory = cappedAllocator(pageAllocator(), { maxBytes: "256 MiB" });
 */
export function pageAllocator(options?: PageAllocatorOptions): Allocator {
  checkOptions("pageAllocator", options, ["shared"]);
  const { shared = false } = options ?? {};
  if (typeof shared !== "boolean")
    throw new TypeError(`pageAllocator: shared must be true or false, got ${show(shared)}`);
  return new PageAllocator({ shared, growsIdle: true, minAllowanceBytes: 16 * 1024 * 1024 });
}
