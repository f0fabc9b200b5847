import { expect, test } from "vitest";
import { node } from "../helpers.ts";

// In a process of its own, where no module runner stands between the loop and the library.
test("a map holds 20 million entries, more than a Map can", { timeout: 150_000 }, async () => {
  const source = `
    import { cappedAllocator, heapAllocator } from "allokit";
    import { HashMap } from "allokit/collections";
    const map = new HashMap(cappedAllocator(heapAllocator(), { maxBytes: "450 MiB" }), Float64Array, Uint32Array);
    const count = 20_000_000;
    for (let n = 0; n < count; n++) map.set(n * 2 ** 28 + 1, n);
    let wrong = 0;
    for (let n = 0; n < count; n += 7) if (map.get(n * 2 ** 28 + 1) !== n || map.has(n * 2 ** 28)) wrong++;
    console.log(map.size, wrong, map.delete(1), map.get((count - 1) * 2 ** 28 + 1));`;
  const { stdout, stderr } = await node(["--input-type=module", "-e", source], { timeout: 140_000 });
  expect(stdout + stderr).toBe("20000000 0 true 19999999\n");
});

test("a chunk of over 2 GiB splits as a small one does, and takes no memory", async () => {
  const source = `
    import { cappedAllocator, heapAllocator } from "allokit";
    import { readLines } from "allokit/collections";
    const [count, lineBytes] = [220, 10_000_000];
    const chunk = Buffer.alloc(count * lineBytes);
    for (let n = 1; n <= count; n++) chunk.set(Buffer.from(String(n).padStart(3) + "\\r\\n"), n * lineBytes - 5);
    let seen = 0;
    await readLines(cappedAllocator(heapAllocator(), { maxBytes: 0 }), ReadableStream.from([chunk]), (bytes, start, end) => {
      if (Number(bytes.toString("utf8", end - 3, end)) !== ++seen || end - start !== lineBytes - 2)
        throw new Error("line " + seen + " is wrong");
    });
    console.log(seen);`;
  const { stdout, stderr } = await node(["--input-type=module", "-e", source]);
  expect(stdout + stderr).toBe("220\n");
});
