import type { MemoryUsage } from "./heap-sampler.ts";

/** What one round added, in bytes, on the heap and outside it. */
export interface Growth {
  readonly objects: number;
  readonly buffers: number;
}

const QUIET_ROUNDS = 2;
/** A leak is judged by this many of the latest rounds. */
const JUDGED_ROUNDS = 12;
/** A leak adds the same in most rounds. Compiling adds irregularly, for up to this many rounds in a large framework. */
const MAX_ROUNDS = 36;
const STEADY_SPREAD = 0.1;
/** A function that has kept this much gets no more rounds, so that the check does not run out of memory. */
const MAX_KEPT_BYTES = 256 * 1024 * 1024;

function bytesOf({ objects, buffers }: Growth): number {
  return objects + buffers;
}

/** How memory has grown from round to round, and whether that is a leak. */
export class GrowthHistory {
  readonly #limitBytes: number;
  readonly #rounds: Growth[] = [];
  #last: MemoryUsage;
  #quietRounds = 0;
  #keptBytes = 0;

  /** `limitBytes` is what one round may add. */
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
    const buffers = Math.max(0, usage.external - last.external, usage.arrayBuffers - last.arrayBuffers);
    this.#last = usage;
    this.#rounds.push({ objects, buffers });
    this.#keptBytes += objects + buffers;
    // If the heap shrank, old objects were freed, which could hide a leak. Samples count only new objects,
    // so they are used then. They are not used always: to them a full cache grows as it replaces entries.
    if ((objects < 0 ? sampled : objects) + buffers <= this.#limitBytes) this.#quietRounds++;
  }

  /** Whether more rounds are needed to tell. */
  needsMoreRounds(): boolean {
    const { length } = this;
    if (length < QUIET_ROUNDS) return true;
    if (this.#quietRounds >= QUIET_ROUNDS || this.#keptBytes >= MAX_KEPT_BYTES) return false;
    return length < JUDGED_ROUNDS || (length < MAX_ROUNDS && !this.#isSteady());
  }

  /** What a typical round adds, if that is a leak. */
  leak(): Growth | undefined {
    const typical = this.#median();
    return this.#quietRounds < QUIET_ROUNDS && bytesOf(typical) > this.#limitBytes ? typical : undefined;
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
