import { BudgetExceededError, defineHidden, type HiddenUse, type ResourceKind } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { plural } from "../../common/text.ts";
import { describeTopFrame } from "../../platform/stack/frame.ts";
import { mappedStack } from "../../platform/stack/source-maps.ts";
import type { Origin } from "./origin.ts";

/** All kinds, in the order of a report. */
export const RESOURCE_KINDS = ["memory", "thread", "process", "file", "network"] as const;

interface Line {
  readonly origin: Origin;
  /** The first few functions through which it took the resource. */
  readonly names: Set<string>;
  count: number;
  bytes: number;
}

const MAX_LINES_PER_KIND = 100;
const SHOWN_LINES_PER_KIND = 5;
const SHOWN_NAMES = 3;

function positionOf({ frames: [frame] }: Origin): string {
  return `${frame?.file}:${frame?.line}`;
}

function describe({ kind, count, bytes, stack }: HiddenUse, { names, origin }: Line): string {
  const all = [...names];
  const shown = all.length > SHOWN_NAMES ? [...all.slice(0, SHOWN_NAMES), "others"] : all;
  const what =
    kind === "memory"
      ? `${formatBytes(bytes)} in ${plural(count, "call")} of ${shown.join(" and ")}`
      : `by ${all[0]}`;
  const inside = origin.packageName === undefined ? "" : ` inside ${origin.packageName}`;
  return `${kind}, ${what}${inside}, at ${describeTopFrame(stack) || "an unknown line"}`;
}

/** The uses that one check has seen, by kind and by line. */
export class UseLog {
  /** Work that outlives the check is no longer recorded. */
  isOpen = true;
  readonly #lines = new Map<ResourceKind, Map<string, Line>>();
  readonly #maxBytes: number;
  #bytes = 0;
  #isTruncated = false;

  constructor(allow: readonly ResourceKind[], maxBytes: number) {
    for (const kind of RESOURCE_KINDS) if (!allow.includes(kind)) this.#lines.set(kind, new Map());
    this.#maxBytes = maxBytes;
  }

  wants(kind: ResourceKind): boolean {
    return this.isOpen && this.#lines.has(kind);
  }

  add(kind: ResourceKind, by: string, origin: Origin, bytes: number, calls: number): void {
    const lines = this.#lines.get(kind);
    if (!this.isOpen || lines === undefined || (kind === "memory" && bytes <= 0)) return;
    this.#bytes += bytes;
    const position = positionOf(origin);
    const line = lines.get(position) ?? { origin, names: new Set(), count: 0, bytes: 0 };
    if (line.count === 0 && lines.size === MAX_LINES_PER_KIND) this.#isTruncated = true;
    else lines.set(position, line);
    line.count = Math.max(1, line.count + calls);
    line.bytes += bytes;
    if (line.names.size <= SHOWN_NAMES) line.names.add(by);
  }

  /** The report, if anything was taken that is not allowed. Its stack is that of the first line in it. */
  error(): BudgetExceededError | undefined {
    const uses: HiddenUse[] = [];
    const rows: string[] = [];
    const positions = new Set<string>();
    for (const [kind, lines] of this.#lines) {
      if (kind === "memory" && this.#bytes <= this.#maxBytes) continue;
      for (const [index, line] of [...lines.values()].sort((a, b) => b.bytes - a.bytes).entries()) {
        const stack = mappedStack(line.origin.frames);
        const use = { kind, count: line.count, bytes: line.bytes, stack };
        uses.push(use);
        positions.add(positionOf(line.origin));
        if (index < SHOWN_LINES_PER_KIND) rows.push(describe(use, line));
      }
      const hidden = lines.size - SHOWN_LINES_PER_KIND;
      if (hidden > 0) rows.push(`${kind}, on ${plural(hidden, "more line")}`);
      if (kind === "memory" && this.#maxBytes > 0)
        rows.push(
          `memory, ${formatBytes(this.#bytes)} in all; maxBytes allows ${formatBytes(this.#maxBytes)}`,
        );
    }
    if (uses[0] === undefined) return undefined;
    const lines = `${this.#isTruncated ? "At least " : ""}${plural(positions.size, "line")}`;
    const error = new BudgetExceededError(
      [`${lines} took resources that were not injected`, ...rows].join("\n  "),
    );
    defineHidden(error, "uses", uses);
    error.stack = `${error.name}: ${error.message}\n${uses[0].stack}`;
    return error;
  }
}
