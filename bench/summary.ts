import type { Ratio } from "./workload.ts";

/** What one process measured, by unit. The first is the cost that ratios compare. */
export type Figures = Record<string, number>;

/** The middle value, or the mean of the two in the middle. */
export function median(values: readonly number[]): number {
  const sorted = Float64Array.from(values).sort();
  return ((sorted[(sorted.length - 1) >> 1] as number) + (sorted[sorted.length >> 1] as number)) / 2;
}

function format(value: number): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

function rangeOf(values: readonly number[]): string {
  return `(${format(Math.min(...values))} to ${format(Math.max(...values))})`;
}

function contenderLine(name: string, rounds: readonly Figures[]): string {
  const cells = Object.keys(rounds[0] ?? {}).map((unit) => {
    const values = rounds.map((figures) => figures[unit] as number);
    return `${format(median(values)).padStart(10)} ${unit} ${rangeOf(values)}`;
  });
  return name.padEnd(34) + cells.join("");
}

/**
 * A line for each contender, and one for each ratio whose two sides ran. A ratio is that of the medians,
 * and its range is that of the single rounds.
 */
export function summary(
  results: ReadonlyMap<string, readonly Figures[]>,
  ratios: readonly Ratio[],
): string[] {
  const lines = Array.from(results, ([name, rounds]) => contenderLine(name, rounds));
  const costsOf = (name: string): number[] | undefined =>
    results.get(name)?.map((figures) => Object.values(figures)[0] as number);
  for (const [ours, peer, target] of ratios) {
    const [ourCosts, peerCosts] = [costsOf(ours), costsOf(peer)];
    if (ourCosts === undefined || peerCosts === undefined) continue;
    const ratio = median(peerCosts) / median(ourCosts);
    const range = rangeOf(peerCosts.map((cost, round) => cost / (ourCosts[round] as number)));
    const verdict = target === undefined ? "" : `, target ${target}×: ${ratio >= target ? "met" : "MISSED"}`;
    lines.push(`=> ${ours} is ${format(ratio)}× ${peer} ${range}${verdict}`);
  }
  return lines;
}
