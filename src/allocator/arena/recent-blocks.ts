import type { Block } from "../allocator.ts";

/** How many blocks can be reclaimed by freeing them last to first. A power of two. */
const LENGTH = 16;

/** A stack of the newest blocks, which forgets the oldest. It compares objects, so a stale block never matches. */
export class RecentBlocks {
  readonly #ring: (Block | undefined)[] = [];
  #top = 0;

  get newest(): Block | undefined {
    return this.#ring[this.#top];
  }

  push(block: Block): void {
    this.#top = (this.#top + 1) & (LENGTH - 1);
    this.#ring[this.#top] = block;
  }

  pop(): void {
    this.#ring[this.#top] = undefined;
    this.#top = (this.#top - 1) & (LENGTH - 1);
  }
}
