// What `heapBytesPerOp` reads for memory that lies outside the heap.
import { expect, test } from "vitest";
import { script } from "../helpers.ts";

/** Each case's function, the bytes that it takes, and its options. */
const CASES = [
  ["() => Buffer.allocUnsafe(16)", 16],
  ["() => Buffer.concat([large.subarray(0, 1600)])", 1600],
  ["() => Buffer.allocUnsafe(2800)", 2800],
  ["() => [Buffer.allocUnsafe(1000), new Uint8Array(2000)]", 3000],
  ["() => large.toString('latin1')", 3e6],
  ["() => large.toString('base64')", 4e6],
  ["() => large.toString('utf8')", 3e6],
  ["() => new SharedArrayBuffer(1e5)", 1e5],
  ["() => new ArrayBuffer(1e5, { maxByteLength: 1e6 })", 1e5],
  ["() => new ArrayBuffer(0, { maxByteLength: 1e6 }).resize(1e5)", 1e5],
  ["() => new SharedArrayBuffer(0, { maxByteLength: 1e6 }).grow(1e5)", 1e5],
  ["() => large.subarray(1)", 0],
  ["({ allocator }) => allocator.free(allocator.alloc(Buffer, 2000))", 0],
  ["({ allocator }) => allocator.free(allocator.alloc(Buffer, 2000))", 0, "{ allocator: pooled }"],
  ["({ allocator }) => allocator.free(allocator.alloc(Buffer, 1e5))", 0, "{ allocator: sharedAllocator() }"],
];

/** Room for the objects around the bytes. */
const SLACK_BYTES = 800;

test.each(["its usual size", "no size"])(
  "each kind is counted once, with Buffer's pool at %s",
  async (size) => {
    const adds = CASES.map(([fn, , options], index) => `bench.add("${index}", keeping(${fn}), ${options});`);
    const { stdout, stderr } = await script(`
    import { sharedAllocator } from "allokit";
    import { budgetBench } from "allokit/bench";
    if (${size === "no size"}) Buffer.poolSize = 0;
    const large = Buffer.alloc(3e6, "a");
    const pooled = { alloc: (_, length) => Buffer.allocUnsafe(length), realloc() {}, free() {} };
    const keeping = (fn) => (resources) => void (globalThis.kept = fn(resources));
    const bench = budgetBench({ time: 20 });
    ${adds.join("\n")}
    console.log(JSON.stringify((await bench.run()).rows.map((row) => row.heapBytesPerOp)));`);
    const readings = JSON.parse(stdout || stderr);
    for (const [index, [fn, bytes]] of CASES.entries()) {
      expect(readings[index], fn).toBeGreaterThanOrEqual(bytes * 0.99);
      expect(readings[index], fn).toBeLessThanOrEqual(bytes * 1.01 + SLACK_BYTES);
    }
  },
);
