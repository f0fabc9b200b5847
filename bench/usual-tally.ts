// The tally example as it is usually written: readline, split and a Map. It groups by column 3 and sums column 5.
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { createInterface } from "node:readline";

const totals = new Map<string, { count: number; sum: number }>();
const input = createReadStream(process.argv[2] as string);
for await (const line of createInterface({ input, crlfDelay: Infinity })) {
  const fields = line.split(",");
  const key = fields[2] as string;
  const total = totals.get(key);
  if (total === undefined) totals.set(key, { count: 1, sum: Number(fields[4]) });
  else {
    total.count++;
    total.sum += Number(fields[4]);
  }
}

let output = "";
for (const [key, { count, sum }] of [...totals].sort(([, a], [, b]) => b.count - a.count)) {
  output += `${key}\t${count}\t${sum}\n`;
  if (output.length < 65_536) continue;
  if (!process.stdout.write(output)) await once(process.stdout, "drain");
  output = "";
}
process.stdout.write(output);
