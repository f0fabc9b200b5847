import { type Allocator, OutOfMemoryError } from "allokit";
import { ByteWriter, HashMap, readLines } from "allokit/collections";
import { addDecimal } from "./decimal.ts";
import { type Format, rowReader } from "./row-reader.ts";

/** A sum is `units / 10 ** places`, so that 0.1 + 0.2 is exactly 0.3. */
const COLUMNS = { count: Float64Array, units: Float64Array, places: Uint8Array };

/** The count and the sum for each key. */
export type Totals = HashMap<typeof String, typeof COLUMNS>;

/**
 * Groups the rows of a delimited log by one column. The largest count comes first, and equal counts keep the
 * order in which their keys first appeared. The caller disposes the result.
 *
 * @throws {OutOfMemoryError} When the allocator refuses. The message says how many keys fitted.
 */
export async function tally(
  allocator: Allocator,
  log: AsyncIterable<Uint8Array | string>,
  format: Format,
): Promise<Totals> {
  using copy = new ByteWriter(allocator);
  const totals = new HashMap(allocator, String, COLUMNS);
  let index = 0;
  const row = rowReader(copy, format, (bytes, start, end) => {
    index = totals.getOrPut(bytes, start, end);
  });
  try {
    await readLines(allocator, log, (bytes, start, end) => {
      if (!row.read(bytes, start, end)) return;
      const { columns } = totals;
      (columns.count[index] as number)++;
      if (row.amount && !addDecimal(columns, index, row.amount))
        row.fail("the sum is too large for a number");
    });
    if (row.openLine > 0) row.fail("a quote is left open until the end of the file", row.openLine);
    const { count } = totals.columns;
    totals.sort((a, b) => (count[b] as number) - (count[a] as number));
    return totals;
  } catch (cause) {
    const fitted = `${totals.size.toLocaleString("en-US")} ${totals.size === 1 ? "key" : "keys"} fitted`;
    totals.dispose();
    if (!(cause instanceof OutOfMemoryError)) throw cause;
    const open = row.openLine > 0 ? `, with a quote open since line ${row.openLine}` : "";
    throw new OutOfMemoryError(`out of memory: only ${fitted}${open}. ${cause.message}`, { ...cause, cause });
  }
}
