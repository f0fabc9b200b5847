/** Rows of text, the header first. The first and last columns are words; those between are figures. */
export type Table = readonly (readonly string[])[];

/** Spells out what would break a line or steer a terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (character) =>
    character === "\n" ? "\\n" : `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** A time in the unit that suits it. */
export function formatNs(ns: number): string {
  const rounded = Number(ns.toPrecision(3));
  const [unit, scale] =
    rounded < 1e3 ? ["ns", 1] : rounded < 1e6 ? ["µs", 1e3] : rounded < 1e9 ? ["ms", 1e6] : ["s", 1e9];
  return `${Number((rounded / scale).toPrecision(3))} ${unit}`;
}

function isFigure(column: number, row: readonly string[]): boolean {
  return column > 0 && column < row.length - 1;
}

/** A table in aligned columns. */
export function toText(table: Table): string {
  const rows = table.map((row) => row.map(printable));
  const widthOf = (column: number): number =>
    rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
  const widths = (rows[0] ?? []).map((_, column) => widthOf(column));
  const line = (row: string[]): string =>
    row
      .map((cell, column) =>
        isFigure(column, row) ? cell.padStart(widths[column] ?? 0) : cell.padEnd(widths[column] ?? 0),
      )
      .join("  ")
      .trimEnd();
  return rows.map(line).join("\n");
}

/** A table in Markdown. The first column is the user's text, so all its punctuation is escaped. */
export function toMarkdown([header = [], ...rows]: Table): string {
  const asText = (text: string): string => printable(text).replace(/[!-/:-@[-`{-~]/g, "\\$&");
  const rule = header.map((_, column) => (isFigure(column, header) ? "---:" : "---"));
  const body = rows.map(([name = "", ...rest]) => [asText(name), ...rest]);
  return [header, rule, ...body].map((row) => `| ${row.join(" | ")} |`).join("\n");
}
