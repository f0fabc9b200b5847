import { test } from "vitest";
import { expectCollected } from "./shared-garbage.ts";

const CASES = {
  "lie in a large input": `
    await repeat(async () => (sum += await pool.run(blocks.first, { block: blocks.fresh(bytes), more: new Map() })));`,
  "a task returns": "await repeat(async () => (sum += (await pool.run(blocks.make, bytes))[0]));",
  "a task yields":
    "for await (const block of runStream(pool, blocks.makeMany, { count, bytes })) sum += block[0];",
  "each of several threads sees": `
    await repeat(async () => (sum += (await pool.runOnEach(blocks.first, blocks.fresh(bytes)))[2]));`,
  "one pool makes and another reads": `
    const other = workerPool({ threads: 1 });
    await repeat(async () => (sum += await other.run(blocks.first, await pool.run(blocks.make, bytes))));`,
  "a task sends over a port": `
    pool.run(blocks.sendMany, { port, count, bytes }, { transfer: [port] });
    for await (const block of portReceiver(port1)) sum += block[0];`,
  "a task receives over a port": `
    const run = pool.run(blocks.receiveAll, port, { transfer: [port] });
    const channel = portChannel(port1, { capacity: 1 });
    await repeat(() => channel(blocks.fresh(bytes)));
    channel.close();
    sum = await run;`,
};

test.each(Object.keys(CASES))("shared blocks that %s do not pile up", (name) =>
  expectCollected(CASES[name], name.includes("several") ? 3 : 1),
);
