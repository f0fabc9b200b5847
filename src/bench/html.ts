import { formatBytes } from "../common/size.ts";
import { plural } from "../common/text.ts";
import { describeOverrun } from "../testing/budget.ts";
import type { PeakLine } from "./peak-lines.ts";
import type { CaseResult } from "./run-case.ts";
import { printable, type Table } from "./table.ts";
import type { TimelinePoint } from "./timeline.ts";

const STYLE = `
:root { color-scheme: light dark; --caller: #4c8dd6; --task: #e8a33d; --over: light-dark(#c22, #f77); --rule: #8885 }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem } h2 { font-size: 1.1rem; margin: 2rem 0 .25rem }
h2, pre, .lines td:last-child { overflow-wrap: anywhere; white-space: pre-wrap }
p { margin: .25rem 0 } .wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; border-bottom: 1px solid var(--rule); text-align: right; white-space: nowrap }
.cases :is(th, td):first-child, :is(th, td):last-child { text-align: left; white-space: normal }
.lines td:last-child { font-family: ui-monospace, monospace; width: 100% }
.over { color: var(--over) } svg { width: 100%; font-size: 12px; fill: currentColor }
.caller { fill: var(--caller) } .task { fill: var(--task) } .axis { stroke: var(--rule); fill: none }
line.budget { stroke: var(--over); stroke-dasharray: 6 4; stroke-width: 1.5 } text.budget { fill: var(--over) }`;

/** The plot's edges within the chart. */
const LEFT = 80;
const RIGHT = 840;
const TOP = 12;
const BOTTOM = 132;

/** Users' text, as text. */
function escaped(text: string): string {
  return printable(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

function tableOf(
  className: string,
  [header = [], ...rows]: Table,
  isOver?: (index: number) => boolean,
): string {
  const cells = (tag: string, row: readonly string[]): string =>
    row.map((cell) => `<${tag}>${escaped(cell)}</${tag}>`).join("");
  const body = rows.map(
    (row, index) => `<tr${isOver?.(index) ? ' class="over"' : ""}>${cells("td", row)}</tr>`,
  );
  return `<div class="wide"><table class="${className}"><tr>${cells("th", header)}</tr>\n${body.join("\n")}</table></div>`;
}

function chartOf({ row, timeline, limits }: CaseResult): string {
  const { points, stepCount, stepsPerPoint } = timeline;
  const { peakBytes } = row.usage;
  const budget = limits.peakBytes;
  const topBytes = Math.max(peakBytes, budget ?? 0);
  const x = (index: number): string => (LEFT + ((RIGHT - LEFT) * index) / points.length).toFixed(1);
  const y = (bytes: number): number => Number((BOTTOM - ((BOTTOM - TOP) * bytes) / topBytes).toFixed(1));
  const area = (className: string, key: keyof TimelinePoint): string => {
    const steps = points.map((point, index) => `V${y(point[key])}H${x(index + 1)}`);
    return `<path class="${className}" d="M${LEFT} ${BOTTOM}${steps.join("")}V${BOTTOM}Z"/>`;
  };
  const label = (left: number, top: number, text: string, attributes = ""): string =>
    `<text x="${left}" y="${top + 4}" ${attributes}>${text}</text>`;
  const key = (left: number, className: string, text: string): string =>
    `<rect class="${className}" x="${left}" y="${BOTTOM + 11}" width="10" height="10"/>${label(left + 15, BOTTOM + 16, text)}`;
  const hasTasks = points.some(({ callerBytes, totalBytes }) => totalBytes > callerBytes);
  const merged = stepsPerPoint > 1 ? `, the highest of each ${stepsPerPoint}` : "";
  const atEnd = 'text-anchor="end"';
  return [
    `<svg viewBox="0 0 960 160" role="img" aria-label="Live bytes over one call, with a peak of ${formatBytes(peakBytes)}">`,
    hasTasks ? area("task", "totalBytes") + key(LEFT + 70, "task", "a task, as it ends") : "",
    area("caller", "callerBytes") + key(LEFT, "caller", "caller"),
    `<path class="axis" d="M${LEFT} ${TOP}V${BOTTOM}H${RIGHT}"/>`,
    label(LEFT - 6, y(peakBytes), formatBytes(peakBytes), atEnd),
    BOTTOM - y(peakBytes) > 14 ? label(LEFT - 6, BOTTOM, "0", atEnd) : "",
    label(RIGHT, BOTTOM + 16, `live bytes over ${plural(stepCount, "step")}${merged}`, atEnd),
    budget === undefined
      ? ""
      : `<line class="budget" x1="${LEFT}" x2="${RIGHT}" y1="${y(budget)}" y2="${y(budget)}"/>` +
        label(RIGHT + 6, y(budget), `budget ${formatBytes(budget)}`, 'class="budget"'),
    "</svg>",
  ].join("");
}

function cellsOf({ bytes, blockCount, where }: PeakLine): string[] {
  return [formatBytes(bytes), blockCount === 0 ? "" : String(blockCount), where];
}

function sectionOf(result: CaseResult): string {
  const { row, peakLines } = result;
  return [
    `<section><h2>${escaped(row.name)}</h2>`,
    ...row.over.map((overrun) => `<p class="over">${escaped(describeOverrun(overrun))}</p>`),
    row.leakReport === undefined ? "" : `<pre>${row.leakReport.split("\n").map(escaped).join("\n")}</pre>`,
    row.usage.peakBytes === 0
      ? "<p>It takes no memory from its allocator.</p>"
      : chartOf(result) +
        tableOf("lines", [["at the peak", "blocks", "allocated at"], ...peakLines.map(cellsOf)]),
    "</section>",
  ].join("\n");
}

/** A page with the report's table and a section for each case. It has no script, and loads nothing. */
export function toHtml(results: readonly CaseResult[], table: Table): string {
  const isOver = results.map(({ row }) => row.over.length > 0);
  const overCount = isOver.filter(Boolean).length;
  const cases = plural(results.length, "case");
  const title = overCount === 0 ? `${cases} within budget` : `${overCount} of ${cases} over budget`;
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${title}</title>
<style>${STYLE}</style>
<h1>${title}</h1>
${tableOf("cases", table, (index) => isOver[index] === true)}
${results.map(sectionOf).join("\n")}
</html>
`;
}
