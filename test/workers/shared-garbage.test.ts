import { expect, test } from "vitest";
import { script } from "../helpers.ts";
import { expectCollected, prelude } from "./shared-garbage.ts";

test("shared blocks that are freed after each run do not pile up", () =>
  expectCollected(`
    const allocator = cappedAllocator(sharedAllocator(), { maxBytes: "16 MiB" });
    await repeat(async () => {
      const block = allocator.alloc(Uint8Array, bytes).fill(1);
      sum += await pool.run(blocks.first, block);
      allocator.free(block);
    });`));

test("views of one large buffer cause no collection, however they travel", async () => {
  const { stdout } = await script(`${prelude()}
    const { Session } = process.getBuiltinModule("inspector");
    const { post } = Session.prototype;
    let collections = 0;
    Session.prototype.post = function (method, ...rest) {
      if (method === "HeapProfiler.stopSampling") collections++;
      return post.call(this, method, ...rest);
    };
    const other = workerPool({ threads: 1 });
    const [channel, receiver] = [portChannel(port1), portReceiver(port)];
    const memory = new Uint8Array(new SharedArrayBuffer(512 * 2 ** 20));
    await repeat(async () => {
      const view = await pool.run(echo, memory.subarray(8, 16));
      await channel((await other.run(echo, { view, more: new Map() })).view);
      await pool.run(blocks.first, await receiver.receive());
    });
    console.log(collections);
    await pool.run(blocks.first, blocks.fresh(8));
    console.log(collections);`);
  // The second figure shows that the count works: another buffer may have replaced the large one.
  expect(stdout).toBe("0\n1\n");
});
