import { type Allocator, OutOfMemoryError } from "allokit";
import { HashMap, readLines } from "allokit/collections";
import { addDecimal } from "./decimal.ts";
import { type Format, RowReader } from "./row-reader.ts";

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
  using row = new RowReader(allocator, format);
  const totals = new HashMap(allocator, String, COLUMNS);
  try {
    await readLines(allocator, log, (bytes, start, end) => {
      if (!row.read(bytes, start, end)) return;
      const index = totals.getOrPut(row.keyBytes, row.keyStart, row.keyEnd);
      const { columns } = totals;
      (columns.count[index] as number)++;
      if (!addDecimal(columns, index, row.amount)) throw row.error("the sum is too large for a number");
    });
    const { count } = totals.columns;
    totals.sort((a, b) => (count[b] as number) - (count[a] as number));
    return totals;
  } catch (cause) {
    const fitted = `${totals.size.toLocaleString("en-US")} ${totals.size === 1 ? "key" : "keys"} fitted`;
    totals.dispose();
    if (!(cause instanceof OutOfMemoryError)) throw cause;
    throw new OutOfMemoryError(`out of memory: only ${fitted}. ${cause.message}`, { ...cause, cause });
  }
}
