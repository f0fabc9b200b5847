import { checkOptions, countLimit, sizeLimit } from "../common/options.ts";
import { formatBytes, type Size } from "../common/size.ts";
import { show } from "../common/text.ts";

/** Exact counts of what a function used. The first three include the scratch memory of its tasks. */
export interface Usage {
  /** The most bytes that were live at once. */
  peakBytes: number;
  /** All bytes that were allocated. */
  totalBytes: number;
  /** Each `alloc`, each charge and each growing `realloc`. */
  allocations: number;
  /** Runs attempted. */
  tasks: number;
  /** The most runs that were unsettled at once. */
  peakTasks: number;
  /** Sends attempted. */
  messages: number;
  /** Bytes still live at the end, those of the result included. */
  leakedBytes: number;
}

/** Limits on the counts of a `Usage`. A count that is left out has no limit. */
export type Budget = { [Line in keyof Usage]?: (Line extends `${string}Bytes` ? Size : number) | undefined };

/** A line of a budget that was exceeded. */
export interface Overrun {
  /** Its name, such as `"peakBytes"`. */
  readonly line: string;
  readonly limit: number;
  readonly used: number;
}

/** The lines of a `Usage`, in the order in which reports and baselines give them. */
export const USAGE_LINES = [
  "peakBytes",
  "totalBytes",
  "allocations",
  "tasks",
  "peakTasks",
  "messages",
  "leakedBytes",
] as const satisfies (keyof Usage)[];

/** A checked budget: the limit of each line that has one. */
export type Limits = Readonly<Record<string, number>>;

/** Checks a budget whose lines may be any of `lines`. */
export function parseBudget(where: string, budget: object, lines: readonly string[] = USAGE_LINES): Limits {
  if (budget === undefined)
    throw new TypeError(`${where} is missing; give one such as { peakBytes: "4 KiB" }`);
  checkOptions(where, budget, lines);
  const limits: Record<string, number> = {};
  for (const line of lines) {
    const limit = (line.includes("Bytes") ? sizeLimit : countLimit)(
      `${where}: ${line}`,
      Reflect.get(budget, line),
    );
    if (limit !== Infinity) limits[line] = limit;
  }
  return limits;
}

/** The lines of `figures` that are over their limit. */
export function overruns(figures: object, limits: Limits): Overrun[] {
  return Object.entries(limits).flatMap(([line, limit]) => {
    const used: unknown = Reflect.get(Object(figures), line);
    if (typeof used !== "number" || Number.isNaN(used)) {
      throw new TypeError(
        `usage.${line} must be a number, got ${show(used)}; pass the usage that measure returns`,
      );
    }
    return used > limit ? [{ line, limit, used }] : [];
  });
}

/** `peakBytes: 12 KiB is 8 KiB over 4 KiB` */
export function describeOverrun({ line, limit, used }: Overrun): string {
  const format = line.includes("Bytes") ? formatBytes : String;
  return `${line}: ${format(used)} is ${format(used - limit)} over ${format(limit)}`;
}
