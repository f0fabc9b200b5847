// Parallel work on shared blocks that does little but index them, for timing the sanitizer's race checks.
import { type Allocator, defineTask, parallelMap, type ThreadPool } from "allokit";
import { cipherInPlace } from "../examples/tasks.ts";

const PARTS = [0, 1, 2, 3];

/** Sets its work up in `allocator`, and returns the way to do it once, in four runs. */
export type Kernel = (allocator: Allocator, pool: ThreadPool) => () => Promise<unknown>;

/** Ciphers 1 MiB in place. */
export const cipher: Kernel = (allocator, pool) => {
  const quarter = 256 * 1024;
  const text = allocator.alloc(Uint8Array, 4 * quarter);
  const inputs = PARTS.map((part) => ({
    block: text.subarray(part * quarter).subarray(0, quarter),
    offset: 3,
  }));
  return () => parallelMap(pool, cipherInPlace, inputs);
};

const SIDE = 128;

const multiplyRows = defineTask(
  import.meta.url,
  "multiplyRows",
  ({ a, b, product, part }: Record<"a" | "b" | "product", Float64Array> & { part: number }) => {
    for (let row = (part * SIDE) / 4; row < ((part + 1) * SIDE) / 4; row++) {
      for (let column = 0; column < SIDE; column++) {
        let sum = 0;
        for (let k = 0; k < SIDE; k++)
          sum += (a[row * SIDE + k] as number) * (b[k * SIDE + column] as number);
        product[row * SIDE + column] = sum;
      }
    }
  },
);

/** Multiplies two matrices of 128 rows. Every run reads all of one. */
export const multiply: Kernel = (allocator, pool) => {
  const matrix = (): Float64Array => allocator.alloc(Float64Array, SIDE * SIDE).fill(1.5);
  const blocks = { a: matrix(), b: matrix(), product: matrix() };
  const inputs = PARTS.map((part) => ({ ...blocks, part }));
  return () => parallelMap(pool, multiplyRows, inputs);
};

const countKeys = defineTask(
  import.meta.url,
  "countKeys",
  ({ keys, groups, counts }: Record<"keys" | "groups" | "counts", Uint32Array>) => {
    for (let index = 0; index < keys.length; index++)
      (counts[groups[keys[index] as number] as number] as number)++;
  },
);

/** Counts a million random keys by their group in a common table, into a histogram for each run. */
export const count: Kernel = (allocator, pool) => {
  const random = (length: number, limit: number): Uint32Array => {
    const block = allocator.alloc(Uint32Array, length);
    block.set(Array.from({ length }, () => Math.random() * limit));
    return block;
  };
  const groups = random(65_536, 1024);
  const inputs = PARTS.map(() => ({ keys: random(250_000, groups.length), groups, counts: random(1024, 0) }));
  return () => parallelMap(pool, countKeys, inputs);
};

const addWords = defineTask(import.meta.url, "addWords", (bytes: Uint8Array) => {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let sum = 0;
  for (let offset = 0; offset < bytes.length; offset += 4) sum = (sum + view.getInt32(offset)) | 0;
  return sum;
});

/** Adds up 4 MiB through a `DataView`. */
export const add: Kernel = (allocator, pool) => {
  const inputs = PARTS.map(() => allocator.alloc(Uint8Array, 2 ** 20));
  return () => parallelMap(pool, addWords, inputs);
};

const addColumns = defineTask(import.meta.url, "addColumns", async (rows: Float64Array[]) => {
  await undefined;
  let sum = 0;
  for (let step = 0; step < 16 * SIDE; step++) for (const row of rows) sum += row[step % SIDE] as number;
  return sum;
});

/** The worst case: each access is to another view, and is made after an `await`. */
export const columns: Kernel = (allocator, pool) => {
  const rows = Array.from({ length: SIDE }, () => allocator.alloc(Float64Array, SIDE));
  return () => parallelMap(pool, addColumns, [rows, rows, rows, rows]);
};
