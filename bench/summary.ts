import type { Ratio } from "./workload.ts";

/** What one process measured, by unit. The first is the cost that ratios compare. */
export type Figures = Record<string, number>;

/** The figures of each contender, one for each round. */
export type Rounds = ReadonlyMap<string, readonly Figures[]>;

/** A median over the rounds, with the least and the most of a single round. */
export interface Spread {
  median: number;
  min: number;
  max: number;
}

/** What the rounds of one workload come to. */
export interface Statistics {
  /** By contender, and then by unit. */
  figures: Record<string, Record<string, Spread>>;
  /** Those whose two sides ran. `median` is the ratio of the two medians. */
  ratios: (Spread & { ours: string; peer: string; target?: number })[];
}

/** The middle value, or the mean of the two in the middle. */
export function median(values: readonly number[]): number {
  const sorted = Float64Array.from(values).sort();
  return ((sorted[(sorted.length - 1) >> 1] as number) + (sorted[sorted.length >> 1] as number)) / 2;
}

function spreadOf(values: readonly number[]): Spread {
  return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
}

/** Reduces the rounds to medians and ranges. */
export function statisticsOf(results: Rounds, ratios: readonly Ratio[]): Statistics {
  const statistics: Statistics = { figures: {}, ratios: [] };
  for (const [name, rounds] of results) {
    const units = Object.keys(rounds[0] ?? {});
    const spreads = units.map((unit) => [unit, spreadOf(rounds.map((figures) => figures[unit] as number))]);
    statistics.figures[name] = Object.fromEntries(spreads);
  }
  const costsOf = (name: string): number[] | undefined =>
    results.get(name)?.map((figures) => Object.values(figures)[0] as number);
  for (const [ours, peer, target] of ratios) {
    const [ourCosts, peerCosts] = [costsOf(ours), costsOf(peer)];
    if (ourCosts === undefined || peerCosts === undefined) continue;
    const range = spreadOf(peerCosts.map((cost, round) => cost / (ourCosts[round] as number)));
    statistics.ratios.push({ ours, peer, target, ...range, median: median(peerCosts) / median(ourCosts) });
  }
  return statistics;
}

function format(value: number, digits = 3): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: digits });
}

function verdict({ median, target }: Statistics["ratios"][number]): string {
  return target === undefined ? "" : `${target}×: ${median >= target ? "met" : "MISSED"}`;
}

/** A line for each contender, and one for each ratio whose two sides ran. */
export function summary(results: Rounds, wanted: readonly Ratio[]): string[] {
  const { figures, ratios } = statisticsOf(results, wanted);
  const range = ({ min, max }: Spread): string => `(${format(min)} to ${format(max)})`;
  const lines = Array.from(results.keys(), (name) => {
    const cells = Object.entries(figures[name] ?? {}).map(
      ([unit, spread]) => `${format(spread.median).padStart(10)} ${unit} ${range(spread)}`,
    );
    return name.padEnd(34) + cells.join("");
  });
  for (const ratio of ratios) {
    const target = ratio.target === undefined ? "" : `, target ${verdict(ratio)}`;
    lines.push(`=> ${ratio.ours} is ${format(ratio.median)}× ${ratio.peer} ${range(ratio)}${target}`);
  }
  return lines;
}

function figureText(unit: string, { median }: Spread): string {
  if (unit !== "ns/op") return `${format(median)} ${unit}`;
  const power = Math.min(Math.max(Math.floor(Math.log10(median) / 3), 0), 3);
  return `${format(median / 1000 ** power, 2)} ${["ns", "µs", "ms", "s"][power]}`;
}

/** A Markdown table, with a row for each ratio, and one for each contender that leads no ratio. */
export function markdown(workloads: readonly (Statistics & { suite: string; title: string })[]): string {
  const rows = [["workload", "contender", "figures", "peer", "ratio", "target"], new Array(6).fill("---")];
  for (const { suite, title, figures, ratios } of workloads) {
    for (const [name, units] of Object.entries(figures)) {
      const cost = Object.entries(units).map(([unit, spread]) => figureText(unit, spread));
      const start = [`${suite}: ${title}`, name, cost.join(", ")];
      const own = ratios.filter(({ ours }) => ours === name);
      if (own.length === 0) rows.push([...start, "", "", ""]);
      for (const ratio of own) {
        const text = `${format(ratio.median, 2)}× (${format(ratio.min, 2)}–${format(ratio.max, 2)})`;
        rows.push([...start, ratio.peer, text, verdict(ratio)]);
      }
    }
  }
  return rows
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |\n`)
    .join("");
}
