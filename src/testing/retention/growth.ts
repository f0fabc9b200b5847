import type { MemoryUsage } from "./heap-sampler.ts";

/** What a round added, in bytes, on the heap and outside it. */
export interface Growth {
  readonly objects: number;
  readonly buffers: number;
}

/** A round is quiet if it adds no more than the limit. Every function needs this many to pass. */
const QUIET_ROUNDS = 2;
/** Growth in every round is judged by this many of the latest rounds. */
const JUDGED_ROUNDS = 12;
/** A leak adds the same in most rounds. Compiling a large framework adds irregularly, for up to this many. */
const MAX_IRREGULAR_ROUNDS = 36;
const STEADY_SPREAD = 0.1;
/** A cache may grow for ten rounds. Its table may double once more, until it has seen twice as many keys. */
const MAX_CACHE_ROUNDS = 20;
/** A jump is this share of all growth so far, or more. For a `Map` it is a half, and for an array a third. */
const MIN_JUMP_SHARE = 0.25;
/** Long enough for the last irregular round to leave the second half of the run. */
const MAX_ROUNDS = 2 * MAX_IRREGULAR_ROUNDS;
/** A function that has kept this much gets no more rounds, so that the check does not run out of memory. */
const MAX_KEPT_BYTES = 256 * 1024 * 1024;

function bytesOf({ objects, buffers }: Growth): number {
  return objects + buffers;
}

function meanOf(rounds: readonly Growth[]): Growth {
  const mean = (key: keyof Growth): number =>
    rounds.reduce((sum, round) => sum + round[key], 0) / rounds.length;
  return { objects: mean("objects"), buffers: Math.max(0, mean("buffers")) };
}

/**
 * How memory has grown from round to round, and whether that is a leak. A leak has one of two shapes:
 *
 * - It adds something in every round, as kept objects do. Then there are no quiet rounds.
 * - It adds in jumps, as a `Map` of numbers does when it doubles its table. Most rounds are then quiet, but
 *   the second half of the run never is, however long the run: the `Map` has doubled in that time.
 */
export class GrowthHistory {
  readonly #limitBytes: number;
  readonly #rounds: Growth[] = [];
  #last: MemoryUsage;
  #quietRounds = 0;

  /** `first` is measured after one round of warm-up. `limitBytes` is what one round may add. */
  constructor(first: MemoryUsage, limitBytes: number) {
    this.#last = first;
    this.#limitBytes = limitBytes;
  }

  /** How many rounds it has seen. */
  get length(): number {
    return this.#rounds.length;
  }

  /** Records the memory in use after another round. */
  add(usage: MemoryUsage): void {
    const last = this.#last;
    const objects = usage.objectBytes - last.objectBytes;
    const sampled = usage.sampledBytes - last.sampledBytes;
    const outside = [
      usage.external - last.external,
      usage.arrayBuffers - last.arrayBuffers,
      (usage.resized ?? 0) - (last.resized ?? 0),
    ];
    // Each figure misses some kind of buffer, so the one that moved most is right.
    const buffers = outside.reduce((a, b) => (Math.abs(a) > Math.abs(b) ? a : b));
    this.#last = usage;
    // If the heap shrank, old objects were freed, which could hide a leak. Samples count only new objects,
    // so they are used then. They are not used always: to them a full cache grows as it replaces entries.
    if ((objects < 0 ? sampled : objects) + Math.max(0, ...outside) <= this.#limitBytes) this.#quietRounds++;
    this.#rounds.push({ objects: objects < -this.#limitBytes ? sampled : objects, buffers });
  }

  /** For a leak, what a round adds. It is `undefined` while more rounds are needed to tell. */
  verdict(): Growth | "no leak" | undefined {
    const { length } = this;
    if (length < QUIET_ROUNDS) return undefined;
    const wholeRun = meanOf(this.#rounds);
    const keptBytes = bytesOf(wholeRun) * length;
    const mustStop = keptBytes >= MAX_KEPT_BYTES || length >= MAX_ROUNDS;
    if (this.#quietRounds < QUIET_ROUNDS) {
      const isLongEnough = length >= MAX_IRREGULAR_ROUNDS || (length >= JUDGED_ROUNDS && this.#isSteady());
      if (!mustStop && !isLongEnough) return undefined;
      if (bytesOf(this.#median()) > this.#limitBytes) return this.#median();
    }
    // With the warm-up, the run has `length + 1` rounds. These are just over half of them.
    const secondHalf = meanOf(this.#rounds.slice((length >> 1) - 1));
    if (bytesOf(secondHalf) <= this.#limitBytes) return "no leak";
    const isJump = bytesOf(this.#rounds.at(-1) as Growth) >= keptBytes * MIN_JUMP_SHARE;
    if (!mustStop && !(isJump && length > MAX_CACHE_ROUNDS)) return undefined;
    return bytesOf(wholeRun) > this.#limitBytes ? wholeRun : secondHalf;
  }

  #median(): Growth {
    const sorted = this.#rounds.slice(-JUDGED_ROUNDS).sort((a, b) => bytesOf(a) - bytesOf(b));
    return sorted[sorted.length >> 1] as Growth;
  }

  #isSteady(): boolean {
    const typical = bytesOf(this.#median());
    const isNear = (round: Growth): boolean => Math.abs(bytesOf(round) - typical) <= typical * STEADY_SPREAD;
    return this.#rounds.slice(-JUDGED_ROUNDS).filter(isNear).length > JUDGED_ROUNDS / 2;
  }
}
