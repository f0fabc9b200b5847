import { defineHidden, OutOfMemoryError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { plural } from "../../common/text.ts";
import { bytesRefused } from "../blocks/block.ts";

/** What a quota enforces, and what its refusals call it. */
export interface QuotaLimits {
  readonly label: string;
  readonly name: string | undefined;
  readonly maxBytes: number;
  readonly maxBlockBytes: number;
  readonly maxAllocations: number;
}

/** The key of a mark on a refusal by `maxBlockBytes`, whose figures look like those of an empty cap that is too small. */
export const OVER_BLOCK_LIMIT = "isOverBlockLimit";

/** The counters of one cap. A request is admitted first, and taken only once the parent has met it. */
export class Quota {
  readonly limits: QuotaLimits;
  liveBytes = 0;
  peakBytes = 0;
  /** Room that is neither live nor free to take. */
  reservedBytes = 0;
  #allocations = 0;

  constructor(limits: QuotaLimits) {
    this.limits = limits;
  }

  /** What a request can still get. */
  get remainingBytes(): number {
    return this.limits.maxBytes - this.liveBytes - this.reservedBytes;
  }

  /** Throws unless a block may grow by `growth` to `blockBytes`. */
  admit(blockBytes: number, growth: number, isForBranch = false): void {
    const { maxBlockBytes, maxAllocations } = this.limits;
    const fits = growth <= this.remainingBytes && blockBytes <= maxBlockBytes;
    if (!fits || this.#allocations >= maxAllocations) throw this.#refusal(blockBytes, growth, isForBranch);
  }

  /** Counts one allocation. */
  take(bytes: number): void {
    this.#allocations++;
    this.liveBytes += bytes;
    if (this.liveBytes > this.peakBytes) this.peakBytes = this.liveBytes;
  }

  /** Counts a free, or what a block shrank by. */
  giveBack(bytes: number): void {
    this.liveBytes -= bytes;
  }

  /** What a refusal for lack of room adds to "is in use". */
  protected describeRoom?(isForBranch: boolean): string;

  #refusal(blockBytes: number, growth: number, isForBranch: boolean): OutOfMemoryError {
    const { label, name: budget, maxBytes, maxBlockBytes, maxAllocations } = this.limits;
    const refused = `${label} refused ${formatBytes(blockBytes)}`;
    if (blockBytes > maxBlockBytes) {
      const message = `${refused}: maxBlockBytes allows ${plural(maxBlockBytes, "byte")} in one block`;
      const error = new OutOfMemoryError(message, {
        budget,
        limit: maxBlockBytes,
        used: 0,
        requested: blockBytes,
      });
      defineHidden(error, OVER_BLOCK_LIMIT, true);
      return error;
    }
    if (this.#allocations < maxAllocations)
      return bytesRefused(
        label,
        { budget, limit: maxBytes, used: this.liveBytes + this.reservedBytes, requested: growth },
        this.describeRoom?.(isForBranch),
      );
    const message = `${refused}: its limit of ${plural(maxAllocations, "allocation")} is used up`;
    return new OutOfMemoryError(message, {
      budget,
      limit: maxAllocations,
      used: this.#allocations,
      requested: 1,
    });
  }
}
