// The tally example as a DuckDB query on one thread. It groups by column 3 and sums column 5.
// Arguments: the folder where DuckDB is installed, the log, the memory limit, and the file for the report.
import { createRequire } from "node:module";
import { join } from "node:path";

const [folder = "", log = "", memory = "", report = ""] = process.argv.slice(2);
const { DuckDBInstance } = createRequire(join(folder, "package.json"))("@duckdb/node-api");

const literal = (text: string): string => `'${text.replaceAll("'", "''")}'`;

const database = await DuckDBInstance.create(":memory:", {
  threads: "1",
  memory_limit: memory,
  temp_directory: `${report}.spill`,
});
const connection = await database.connect();
// The first column is a rising timestamp, so its minimum puts equal counts in order of first appearance.
await connection.run(`
  COPY (
    SELECT column2, count(*) AS hits, sum(column4)
    FROM read_csv(${literal(log)}, header = false)
    GROUP BY column2
    ORDER BY hits DESC, min(column0)
  ) TO ${literal(report)} (DELIMITER '\t', HEADER false)`);
connection.closeSync();
database.closeSync();
