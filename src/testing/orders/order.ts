// An order is a list of picks. Each pick is the place of a run or a send among those that are ready, oldest first.
import { show } from "../../common/text.ts";

/** How to pick: as `fixed` says for that step, and otherwise by `seed`. */
export interface Order {
  /** 0 picks the oldest, 1 the newest, and any other at random. */
  readonly seed: number;
  readonly fixed: Map<number, number>;
}

/** A longer order is named by its seed. */
const MAX_NAMED_PICKS = 40;

/** What `seed` picks at a step. It needs no state, so that fixing one pick changes no other. */
export function seededPick(seed: number, step: number, choices: number): number {
  if (seed < 2) return seed === 0 ? 0 : choices - 1;
  let hash = Math.imul(seed, 0x9e3779b1) + step;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return ((hash ^ (hash >>> 16)) >>> 0) % choices;
}

/** `2.1.0`, or for a long order its seed and each step that departs from it: `s7.52:1`. */
export function nameOf({ seed, fixed }: Order, picks: readonly number[]): string {
  if (picks.length <= MAX_NAMED_PICKS) return picks.join(".") || "0";
  return [`s${seed}`, ...Array.from(fixed, (entry) => entry.join(":"))].join(".");
}

/** The order of a name. Where a list of picks ends, the oldest is picked. */
export function parseOrder(subject: string, name: unknown): Order {
  if (typeof name !== "string" || !/^(\d+(\.\d+)*|s\d+(\.\d+:\d+)*)$/.test(name))
    throw new TypeError(`${subject} must be as a failure gives it, such as "2.1.0", got ${show(name)}`);
  if (!name.startsWith("s")) return { seed: 0, fixed: new Map(name.split(".").map(Number).entries()) };
  const [seed, ...entries] = name.slice(1).split(".");
  const fixed = entries.map((entry) => entry.split(":").map(Number) as [number, number]);
  return { seed: Number(seed), fixed: new Map(fixed) };
}
