import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { defineTask, heapAllocator, sharedAllocator, workerPool } from "allokit";
import { ByteWriter, HashMap, type HashMapBlocks, readLines } from "allokit/collections";
import { SmartBuffer } from "smart-buffer";
import { heldMemory } from "../held-memory.ts";
import { check, idOf } from "../keys.ts";
import { median } from "../summary.ts";
import type { Measured, Setup, Workload } from "../workload.ts";

const MILLION = 1_000_000;
const heap = heapAllocator();

type IdTable = HashMapBlocks<typeof Float64Array, typeof Uint32Array>;

/** What the heap and the buffers hold for each entry, after a collection, at every half million from 1 to 5. */
function bytesPerEntry(map: { set(key: number, value: number): unknown }): Measured {
  const held = (): number => {
    const { heapUsed, arrayBuffers } = heldMemory();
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

/** The collections beside `Map`, smart-buffer and `readline`. The speed of maps has a suite of its own. */
export const workloads: Workload[] = [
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
