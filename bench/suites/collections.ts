import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { defineTask, heapAllocator, sharedAllocator, workerPool } from "allokit";
import { ByteWriter, HashMap, type HashMapBlocks, readLines } from "allokit/collections";
import { SmartBuffer } from "smart-buffer";
import { median } from "../summary.ts";
import type { Measured, Setup, Workload } from "../workload.ts";

const KEY_BYTES = 20;
const MILLION = 1_000_000;
const heap = heapAllocator();

type IdTable = HashMapBlocks<typeof Float64Array, typeof Uint32Array>;

function check(actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`The result is ${actual}, and should be ${expected}`);
}

/** A different 53-bit number for each index below 2^32. */
function idOf(index: number): number {
  return (Math.imul(index, 0x2c1b3c6d) >>> 11) * 2 ** 32 + (Math.imul(index + 1, 0x9e3779b1) >>> 0);
}

function keyBytes(count: number): Buffer {
  const bytes = Buffer.alloc(count * KEY_BYTES, "/user/session/000000");
  for (let index = 0; index < count; index++) {
    const digits = Math.imul(index, 0x9e3779b1);
    for (let digit = 0; digit < 8; digit++)
      bytes[(index + 1) * KEY_BYTES - 1 - digit] = 97 + ((digits >>> (digit * 4)) & 15);
  }
  return bytes;
}

/** New strings each time, as a parser makes them: the engine keeps the hash of a string that a `Map` has seen. */
function keyStrings(count: number): string[] {
  const bytes = keyBytes(count);
  return Array.from({ length: count }, (_, index) =>
    bytes.toString("latin1", index * KEY_BYTES, (index + 1) * KEY_BYTES),
  );
}

/** Times `work` on fresh inputs of `count` keys, after a warm-up on small ones, until it has done a million. */
function perKey<T>(
  count: number,
  inputOf: (count: number) => T,
  work: (input: T, count: number) => void,
): Setup {
  return () => {
    for (let round = 0; round < 20; round++) work(inputOf(2000), 2000);
    const inputs = Array.from({ length: Math.ceil(MILLION / count) }, () => inputOf(count));
    const startMs = performance.now();
    for (const input of inputs) work(input, count);
    return { figures: { "ns/key": ((performance.now() - startMs) * 1e6) / (inputs.length * count) } };
  };
}

function setAndGet(
  map: { set(key: number, value: number): unknown; get(key: number): number | undefined },
  ids: Float64Array,
): void {
  for (let index = 0; index < ids.length; index++) map.set(ids[index] as number, index);
  for (let index = 0; index < ids.length; index++) check(map.get(ids[index] as number), index);
}

function ids(count: number): Record<"HashMap" | "Map", Setup> {
  const inputOf = (length: number): Float64Array => new Float64Array(length).map((_, index) => idOf(index));
  return {
    HashMap: perKey(count, inputOf, (input) =>
      setAndGet(new HashMap(heap, Float64Array, Uint32Array), input),
    ),
    Map: perKey(count, inputOf, (input) => setAndGet(new Map(), input)),
  };
}

function bytesCounted(count: number): Record<"HashMap" | "Map", Setup> {
  return {
    HashMap: perKey(count, keyBytes, (bytes, distinct) => {
      const map = new HashMap(heap, String, Uint32Array);
      for (let at = 0; at < bytes.length; at += KEY_BYTES) {
        const index = map.getOrPut(bytes, at, at + KEY_BYTES);
        (map.columns.value[index] as number)++;
      }
      check(map.size, distinct);
    }),
    Map: perKey(count, keyBytes, (bytes, distinct) => {
      const map = new Map<string, number>();
      for (let at = 0; at < bytes.length; at += KEY_BYTES) {
        const key = bytes.toString("utf8", at, at + KEY_BYTES);
        map.set(key, (map.get(key) ?? 0) + 1);
      }
      check(map.size, distinct);
    }),
  };
}

function stringsCounted(count: number): Record<"HashMap" | "Map", Setup> {
  return {
    HashMap: perKey(count, keyStrings, (keys, distinct) => {
      const map = new HashMap(heap, String, Uint32Array);
      for (const key of keys) {
        const index = map.getOrPut(key);
        (map.columns.value[index] as number)++;
      }
      check(map.size, distinct);
    }),
    Map: perKey(count, keyStrings, (keys, distinct) => {
      const map = new Map<string, number>();
      for (const key of keys) map.set(key, (map.get(key) ?? 0) + 1);
      check(map.size, distinct);
    }),
  };
}

/** At 2 million keys, beside a tenth as many. A ratio of 0.33 between the two is three times the cost for each. */
function large(title: string, at: typeof ids, target: number): Workload {
  return {
    title: `2 million ${title}`,
    contenders: { ...at(2 * MILLION), "HashMap, 200,000 keys": at(200_000).HashMap },
    ratios: [
      ["HashMap", "Map", target],
      ["HashMap", "HashMap, 200,000 keys", 0.33],
    ],
  };
}

function small(title: string, at: typeof ids): Workload {
  const [few, some] = [at(10), at(1000)];
  return {
    title: `small maps of ${title}`,
    contenders: {
      "HashMap of 10": few.HashMap,
      "Map of 10": few.Map,
      "HashMap of 1,000": some.HashMap,
      "Map of 1,000": some.Map,
    },
    ratios: [
      ["HashMap of 10", "Map of 10"],
      ["HashMap of 1,000", "Map of 1,000"],
    ],
  };
}

/** What the heap and the buffers hold for each entry, after a collection, at every half million from 1 to 5. */
function bytesPerEntry(map: { set(key: number, value: number): unknown }): Measured {
  setFlagsFromString("--expose-gc");
  setFlagsFromString("--no-concurrent-array-buffer-sweeping");
  const collect: () => void = runInNewContext("gc");
  const held = (): number => {
    collect();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  };
  const before = held();
  const samples: number[] = [];
  for (let size = 1; size <= 5 * MILLION; size++) {
    map.set(idOf(size), size);
    if (size >= MILLION && size % (MILLION / 2) === 0) samples.push((held() - before) / size);
  }
  // Keeps the map alive through the last sample.
  map.set(0, 0);
  return { figures: { "B/entry": samples.reduce((sum, bytes) => sum + bytes) / samples.length } };
}

/** Looks up one id in a table that it is given. */
export const lookUp = defineTask(import.meta.url, "lookUp", (table: IdTable | Map<number, number>) =>
  (table instanceof Map ? table : HashMap.fromBlocks(table)).get(idOf(7)),
);

/** Gives a table to both threads `rounds` times: the same one, or with `isFresh` a new one each time. */
async function handOver(
  tableOf: (size: number) => () => IdTable | Map<number, number>,
  rounds: number,
  isFresh = false,
): Promise<Measured> {
  await using pool = workerPool({ threads: 2, minThreads: 2 });
  const give = async (table: ReturnType<typeof tableOf>): Promise<number> => {
    const startMs = performance.now();
    check((await pool.runOnEach(lookUp, table())).join(), "7,7");
    return performance.now() - startMs;
  };
  const tables = isFresh
    ? Array.from({ length: rounds }, () => tableOf(MILLION))
    : new Array(rounds).fill(tableOf(MILLION));
  for (let round = 0; round < 200; round++) await give(tableOf(8));
  const times: number[] = [];
  for (const table of tables) times.push(await give(table));
  return { figures: { ms: median(times), "ms the first time": times[0] as number } };
}

function sharedTable(size: number): () => IdTable {
  const map = filled(new HashMap(sharedAllocator(), Float64Array, Uint32Array), size);
  return () => map.toBlocks();
}

function filled<T extends { set(key: number, value: number): unknown }>(map: T, size: number): T {
  for (let index = 0; index < size; index++) map.set(idOf(index), index);
  return map;
}

const RECORDS = 1000;
const WORDS = ["GET", "/index.html", "text/plain", "Zürich", "ok"];
const MESSAGE_BYTES = RECORDS * 15 + (RECORDS / WORDS.length) * Buffer.byteLength(WORDS.join(""));
const LINES = 100_000;

function logChunks(): Buffer[] {
  const lines = Array.from(
    { length: LINES },
    (_, index) => `2026-01-05T10:00:00Z,GET,/user/${idOf(index)},200,${index}\n`,
  );
  const log = Buffer.from(lines.join(""));
  return Array.from({ length: Math.ceil(log.length / 65_536) }, (_, index) =>
    log.subarray(index * 65_536, (index + 1) * 65_536),
  );
}

/** `read` returns the length of all the lines together. */
function linesRead(read: (stream: Readable) => Promise<number>): Setup {
  return () => {
    const chunks = logChunks();
    const expected = chunks.reduce((sum, chunk) => sum + chunk.length, -LINES);
    return { run: async () => check(await read(Readable.from(chunks)), expected) };
  };
}

/** The collections beside `Map`, smart-buffer and `readline`. No map is told its size beforehand. */
export const workloads: Workload[] = [
  large("53-bit ids, set and then get", ids, 2),
  large("distinct keys of 20 bytes, counted from a buffer", bytesCounted, 2.5),
  large("distinct keys of 20 bytes, counted as strings", stringsCounted, 1.2),
  small("53-bit ids", ids),
  small("strings", stringsCounted),
  {
    title: "bytes for each entry, from 1 to 5 million ids",
    contenders: {
      HashMap: () => bytesPerEntry(new HashMap(heap, Float64Array, Uint32Array)),
      Map: () => bytesPerEntry(new Map()),
    },
    ratios: [["HashMap", "Map", 1.67]],
  },
  {
    title: "a table of a million entries given to two threads",
    contenders: {
      HashMap: () => handOver(sharedTable, 21),
      // The pool forces a garbage collection after each 32 MiB of new shared memory, and a table has 20 MiB.
      "HashMap, a new one each time": () => handOver(sharedTable, 3, true),
      "cloned Map": () =>
        handOver((size) => {
          const map = filled(new Map<number, number>(), size);
          return () => map;
        }, 1),
    },
    ratios: [["HashMap", "cloned Map"]],
  },
  {
    title: "writing records of four numbers and a short string",
    operations: RECORDS,
    warmupMs: 200,
    contenders: {
      ByteWriter: () => ({
        run() {
          const writer = new ByteWriter(heap);
          for (let index = 0; index < RECORDS; index++) {
            writer.writeUint8(index & 255);
            writer.writeUint16(index);
            writer.writeUint32(index * 77, true);
            writer.writeFloat64(index / 3);
            writer.writeUtf8(WORDS[index % WORDS.length] as string);
          }
          check(writer.items.length, MESSAGE_BYTES);
        },
      }),
      "smart-buffer": () => ({
        run() {
          const writer = new SmartBuffer();
          for (let index = 0; index < RECORDS; index++) {
            writer.writeUInt8(index & 255);
            writer.writeUInt16BE(index);
            writer.writeUInt32LE(index * 77);
            writer.writeDoubleBE(index / 3);
            writer.writeString(WORDS[index % WORDS.length] as string);
          }
          check(writer.toBuffer().length, MESSAGE_BYTES);
        },
      }),
    },
    ratios: [["ByteWriter", "smart-buffer", 2.5]],
  },
  {
    title: "reading lines of about 57 bytes, in chunks of 64 KiB",
    operations: LINES,
    warmupMs: 200,
    contenders: {
      readLines: linesRead(async (stream) => {
        let total = 0;
        await readLines(heap, stream, (_, start, end) => {
          total += end - start;
        });
        return total;
      }),
      readline: linesRead(async (input) => {
        let total = 0;
        for await (const line of createInterface({ input, crlfDelay: Infinity })) total += line.length;
        return total;
      }),
    },
    ratios: [["readLines", "readline", 2]],
  },
];
