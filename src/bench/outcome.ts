import { BudgetExceededError } from "../common/errors.ts";
import { describeOverrun, type Overrun } from "../testing/budget.ts";
import { printable, type Table, toMarkdown, toText } from "./table.ts";

/** What a report and a comparison have in common. */
export interface Outcome<Row> {
  /** Whether no row has a line that is over. */
  readonly ok: boolean;
  readonly rows: readonly Row[];
  /** The rows in aligned columns, for a terminal. */
  table(): string;
  /** The rows as a Markdown table. */
  markdown(): string;
  /** @throws {BudgetExceededError} Unless `ok`, with every line that is over. */
  assert(): void;
}

interface Judged {
  readonly name: string;
  readonly over: readonly Overrun[];
  readonly leakReport?: string;
}

/** A row's last cell: each line that is over, or else `fine`. */
export function verdictOf({ over }: Judged, fine: string): string {
  return over.map(describeOverrun).join("; ") || fine;
}

/** Puts rows and their table together. `standard` is what a failing row went over. */
export function outcomeOf<Row extends Judged>(
  rows: readonly Row[],
  table: Table,
  standard: string,
): Outcome<Row> {
  const failing = rows.filter(({ over }) => over.length > 0);
  const linesOf = ({ name, over, leakReport }: Row): string[] => [
    `"${printable(name)}"`,
    ...[...over.map(describeOverrun), ...(leakReport?.split("\n") ?? [])].map((line) => `  ${line}`),
  ];
  return {
    ok: failing.length === 0,
    rows,
    table: () => toText(table),
    markdown: () => toMarkdown(table),
    assert() {
      if (failing.length === 0) return;
      const headline = `${failing.length} of ${rows.length} ${rows.length === 1 ? "case" : "cases"} went over ${standard}`;
      throw new BudgetExceededError([headline, ...failing.flatMap(linesOf)].join("\n  "));
    },
  };
}
