// Decides which pages a large block gets. Pages can grow but never shrink, and only a garbage collection unmaps them.
// So it keeps two kinds of waste within an allowance: idle pages, and the slack behind a block in pages that were a
// larger one's.

import { collectIfDue, countFreed } from "../../internal/serialize/shared-garbage.ts";
import { collectGarbage, isWorthCollecting } from "../../platform/inspector/collect-garbage.ts";
import { releaseWeakTargets } from "../../platform/weak-refs.ts";
import {
  addPages,
  isAddressSpaceLimited,
  MAX_MAPPED_BYTES,
  type Memory,
  mapPages,
  wholePages,
} from "./mapping.ts";
import { addThreadSlack } from "./slack.ts";

/** What the store knows of one mapping. It does not keep that alive. */
interface Entry {
  mappedBytes: number;
  /** The pages that its block needs, or 0 while it is idle. */
  usedBytes: number;
  /** From here on it has never been given out, and is zero. */
  dirtyBytes: number;
  ref: WeakRef<Memory> | undefined;
}

/** The pages of one live block. */
export interface Pages {
  readonly memory: Memory;
  readonly entry: Entry;
}

/** How a store gets its pages. */
export interface PageOptions {
  readonly shared: boolean;
  /** Whether a new block may have idle pages that are too few, grown. That empties a buffer, as `addPages` explains. */
  readonly growsIdle: boolean;
  /** The least waste that it allows. Work that fits in this never causes a collection. */
  readonly minAllowanceBytes: number;
}

/** The allowance is this share of the most that was in use at once. */
const ALLOWANCE = 0.125;

/** A process has address space for about 13,000, and WebAssembly modules need some of them. */
const MAX_MAPPINGS = 1024;

/** The engine collects garbage several times before it refuses. So after a refusal, this many requests are not tried. */
const SKIPPED_AFTER_REFUSAL = 256;

/** How often it collects for idle pages that stay alive. A user may still hold a freed block. */
const MAX_COLLECTIONS = 2;

/** Whether pages of `a` bytes suit a block better than those of `b`: the least that hold it, or else the most. */
function isCloser(a: number, b: number, bytes: number): boolean {
  return a >= bytes && b >= bytes ? a < b : a > b;
}

/** The mappings of one allocator. */
export class PageStore {
  /** How many blocks have asked for pages. */
  requests = 0;
  readonly #options: PageOptions;
  readonly #entries = new Set<Entry>();
  readonly #idle = new Set<Entry>();
  /** Hears of idle pages that were collected, and of blocks that were never freed. */
  readonly #collected = new FinalizationRegistry<Entry>((entry) => this.#forget(entry));
  #mappedBytes = 0;
  #idleBytes = 0;
  /** Pages that a collection has found dead. Node 26 unmaps them only in the next one. */
  #deadBytes = 0;
  #usedBytes = 0;
  #peakBytes = 0;
  #reportedSlackBytes = 0;
  /** It is not known until the first large block. */
  #requestsToSkip: number | undefined = undefined;

  constructor(options: PageOptions) {
    this.#options = options;
  }

  /** The size of the pages that no block needs, and that may still be mapped. */
  get wastedBytes(): number {
    return this.#mappedBytes + this.#deadBytes - this.#usedBytes;
  }

  /** Pages for a block, or `undefined` if there are none to be had. */
  take(bytes: number): Pages | undefined {
    const needed = wholePages(bytes);
    this.requests++;
    if (needed > MAX_MAPPED_BYTES) return undefined;
    for (let entry = this.#findIdle(needed); entry; entry = this.#findIdle(needed)) {
      const memory = entry.ref?.deref();
      if (memory === undefined) {
        this.#forget(entry);
        continue;
      }
      const pages = { memory, entry };
      this.#setIdle(entry, false);
      if (this.#grow(pages, needed)) return pages;
      this.#setIdle(entry, true);
      return undefined;
    }
    return this.#map(needed);
  }

  /** Makes `pages` hold a block of another size, and returns whether they do. Too much slack is a reason to move. */
  resize(pages: Pages, bytes: number): boolean {
    const { mappedBytes, usedBytes } = pages.entry;
    const needed = wholePages(bytes);
    const isWasteful =
      needed < usedBytes &&
      needed < mappedBytes / 2 &&
      this.#slackBytes + usedBytes - needed > this.#allowance;
    return !isWasteful && needed <= MAX_MAPPED_BYTES && this.#grow(pages, needed);
  }

  /** Keeps a block's pages for the next one, until a garbage collection. */
  giveBack({ memory, entry }: Pages): void {
    // The store itself may be dropped, and then only a later one can see to it that these are collected.
    if (entry.ref === undefined) countFreed(memory.buffer, entry.mappedBytes);
    entry.ref ??= new WeakRef(memory);
    this.#setIdle(entry, true);
    this.#setUsed(entry, 0);
  }

  /** Gives the idle pages back to the system now, if the runtime can be made to collect. */
  trim(): void {
    // A collection that only finishes the engine's own marking spares what was alive when that began.
    for (let tries = 0; tries < MAX_COLLECTIONS; tries++) {
      releaseWeakTargets();
      if (!collectGarbage() || [...this.#idle].every((entry) => entry.ref?.deref() === undefined)) break;
    }
    releaseWeakTargets();
    // This one unmaps what the last one found dead.
    if (collectGarbage()) for (const entry of this.#idle) this.#forget(entry);
    this.#deadBytes = 0;
  }

  get #slackBytes(): number {
    return this.#mappedBytes - this.#idleBytes - this.#usedBytes;
  }

  get #allowance(): number {
    return Math.max(this.#options.minAllowanceBytes, this.#peakBytes * ALLOWANCE);
  }

  /** The closest fit. Even a block that is growing gets no more slack than the allowance, since it may stop. */
  #findIdle(needed: number): Entry | undefined {
    const leastBytes = this.#options.growsIdle ? 0 : needed;
    const mostBytes = needed + Math.max(0, this.#allowance - this.#slackBytes);
    let best: Entry | undefined;
    for (const entry of this.#idle) {
      const { mappedBytes } = entry;
      if (mappedBytes === needed) return entry;
      if (mappedBytes < leastBytes || mappedBytes > mostBytes) continue;
      if (isCloser(mappedBytes, best?.mappedBytes ?? 0, needed)) best = entry;
    }
    return best;
  }

  #map(needed: number): Pages | undefined {
    if (this.#requestsToSkip === undefined) {
      this.#requestsToSkip = isAddressSpaceLimited() ? Infinity : 0;
      collectIfDue();
    }
    if (this.#requestsToSkip-- > 0) return undefined;
    this.#makeRoom(needed, needed);
    if (this.#entries.size >= MAX_MAPPINGS) return undefined;
    const memory = mapPages(needed, this.#options.shared);
    this.#requestsToSkip = memory === undefined ? SKIPPED_AFTER_REFUSAL : 0;
    if (memory === undefined) return undefined;
    const entry = { mappedBytes: needed, usedBytes: 0, dirtyBytes: 0, ref: undefined };
    this.#entries.add(entry);
    this.#collected.register(memory, entry);
    this.#mappedBytes += needed;
    this.#setUsed(entry, needed);
    return { memory, entry };
  }

  #grow({ memory, entry }: Pages, needed: number): boolean {
    const addedBytes = needed - entry.mappedBytes;
    if (addedBytes > 0) {
      this.#makeRoom(addedBytes, needed - entry.usedBytes);
      if (!addPages(memory, addedBytes)) return false;
      entry.mappedBytes = needed;
      this.#mappedBytes += addedBytes;
    }
    this.#setUsed(entry, needed);
    return true;
  }

  /** Unmaps the idle pages, if new ones would pass the allowance. */
  #makeRoom(addedBytes: number, usedBytes: number): void {
    const peakBytes = Math.max(this.#peakBytes, this.#usedBytes + usedBytes);
    const isOver = this.#mappedBytes + this.#deadBytes + addedBytes > peakBytes + this.#allowance;
    // Blocks of mixed sizes always leave some pages idle. Collecting those would only have them mapped again.
    const garbageBytes = this.#idleBytes + this.#deadBytes;
    const isWorthIt = garbageBytes >= Math.max(this.#allowance / 2, peakBytes / 4);
    if (!(isOver && isWorthIt && isWorthCollecting(garbageBytes))) return;
    this.trim();
    this.#peakBytes = peakBytes;
  }

  /** It comes last in each change, since it reports the slack. */
  #setUsed(entry: Entry, bytes: number): void {
    this.#usedBytes += bytes - entry.usedBytes;
    this.#peakBytes = Math.max(this.#peakBytes, this.#usedBytes);
    entry.usedBytes = bytes;
    if (this.#options.shared || this.#slackBytes === this.#reportedSlackBytes) return;
    addThreadSlack(this.#slackBytes - this.#reportedSlackBytes);
    this.#reportedSlackBytes = this.#slackBytes;
  }

  #setIdle(entry: Entry, isIdle: boolean): void {
    if (isIdle) this.#idle.add(entry);
    else if (!this.#idle.delete(entry)) return;
    this.#idleBytes += isIdle ? entry.mappedBytes : -entry.mappedBytes;
  }

  #forget(entry: Entry): void {
    if (!this.#entries.delete(entry)) return;
    this.#setIdle(entry, false);
    this.#mappedBytes -= entry.mappedBytes;
    this.#deadBytes += entry.mappedBytes;
    this.#setUsed(entry, 0);
    // Otherwise one large peak would widen the allowance for good.
    this.#peakBytes = Math.min(this.#peakBytes, this.#mappedBytes);
  }
}
