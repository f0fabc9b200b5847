import { type Allocator, arenaAllocator, cappedAllocator, freeListAllocator, heapAllocator } from "allokit";
import { ByteWriter, HashMap } from "allokit/collections";
import { check, idOf, indicesFrom, KEY_BYTES, keyBytes, keyStrings, shuffled } from "../keys.ts";
import { median } from "../summary.ts";
import type { Measured, Setup, Workload } from "../workload.ts";

const MILLION = 1_000_000;
const heap = heapAllocator();

/** How many keys one timing covers at least, and all of them together. */
const [BATCH_KEYS, TOTAL_KEYS] = [100_000, 2 * MILLION];

/** One kind of key. Each contender sets the keys of `input` to their places, and adds up the values for `lookups`. */
interface Work<T> {
  keysOf(indices: Uint32Array): T;
  ours(allocator: Allocator, input: T, lookups: T): number;
  peer(input: T, lookups: T): number;
}

function setAndGet<K>(
  map: { set(key: K, value: number): unknown; get(key: K): number | undefined },
  input: ArrayLike<K>,
  lookups: ArrayLike<K>,
): number {
  for (let at = 0; at < input.length; at++) map.set(input[at] as K, at);
  let sum = 0;
  for (let at = 0; at < lookups.length; at++) sum += map.get(lookups[at] as K) as number;
  return sum;
}

const IDS: Work<Float64Array> = {
  keysOf: (indices) => Float64Array.from(indices, idOf),
  ours: (allocator, input, lookups) =>
    setAndGet<number>(new HashMap(allocator, Float64Array, Uint32Array), input, lookups),
  peer: (input, lookups) => setAndGet<number>(new Map(), input, lookups),
};

const STRINGS: Work<string[]> = {
  keysOf: keyStrings,
  ours: (allocator, input, lookups) =>
    setAndGet<string>(new HashMap(allocator, String, Uint32Array), input, lookups),
  peer: (input, lookups) => setAndGet<string>(new Map(), input, lookups),
};

const BYTES: Work<Buffer> = {
  keysOf: keyBytes,
  ours(allocator, input, lookups) {
    const map = new HashMap(allocator, String, Uint32Array);
    for (let at = 0; at < input.length; at += KEY_BYTES) {
      const index = map.getOrPut(input, at, at + KEY_BYTES);
      map.columns.value[index] = at / KEY_BYTES;
    }
    let sum = 0;
    for (let at = 0; at < lookups.length; at += KEY_BYTES)
      sum += map.get(lookups, at, at + KEY_BYTES) as number;
    return sum;
  },
  peer(input, lookups) {
    const map = new Map<string, number>();
    for (let at = 0; at < input.length; at += KEY_BYTES)
      map.set(input.toString("utf8", at, at + KEY_BYTES), at / KEY_BYTES);
    let sum = 0;
    for (let at = 0; at < lookups.length; at += KEY_BYTES)
      sum += map.get(lookups.toString("utf8", at, at + KEY_BYTES)) as number;
    return sum;
  },
};

function nsPer(count: number, work: () => void): number {
  const startMs = performance.now();
  work();
  return ((performance.now() - startMs) * 1e6) / count;
}

/** The median time for a key, over batches of maps of `size` keys. No two maps have the same keys. */
function perKey<T>(size: number, { keysOf }: Work<T>, run: (input: T, lookups: T) => number): Setup {
  let next = 0;
  const batch = (count: number): number => {
    const maps = Array.from({ length: Math.ceil(BATCH_KEYS / count) }, () => {
      const indices = indicesFrom(next, count);
      next += count;
      return [keysOf(indices), keysOf(shuffled(indices))] as const;
    });
    return nsPer(maps.length * count, () => {
      for (const [input, lookups] of maps) check(run(input, lookups), (count * (count - 1)) / 2);
    });
  };
  return () => {
    for (let round = 0; round < 3; round++) batch(Math.min(size, 2000));
    const times = Array.from({ length: TOTAL_KEYS / Math.max(size, BATCH_KEYS) }, () => batch(size));
    return { figures: { "ns/key": median(times) } };
  };
}

/** Up to 1,000 keys, the map is on an arena that is reset after each one. */
function filledAndRead<T>(size: number, what: string, work: Work<T>, target?: number): Workload {
  const arena = arenaAllocator(heap);
  const onArena = (input: T, lookups: T): number => {
    arena.reset();
    return work.ours(arena, input, lookups);
  };
  const onHeap = (input: T, lookups: T): number => work.ours(heap, input, lookups);
  return {
    title: `${size.toLocaleString("en-US")} ${what}, set and then looked up in another order`,
    contenders: {
      HashMap: perKey(size, work, size <= 1000 ? onArena : onHeap),
      Map: perKey(size, work, work.peer),
    },
    ratios: [["HashMap", "Map", target]],
  };
}

function endsOf(keys: string[]): string {
  return `${keys[0]} to ${keys.at(-1)}`;
}

function sorting(prepare: (keys: string[]) => () => string): Setup {
  return () => {
    const keys = keyStrings(indicesFrom(0, 2 * MILLION));
    const sort = prepare(keys);
    const ends = endsOf(keys.toSorted());
    return { figures: { "ns/key": nsPer(keys.length, () => check(sort(), ends)) } };
  };
}

const CAP_BYTES = 10 * 1024 * 1024;
const CACHE_STEPS = 500_000;

function isRefused(step: () => unknown): boolean {
  try {
    step();
    return false;
  } catch (error) {
    if ((error as { code?: string }).code !== "ERR_OUT_OF_MEMORY") throw error;
    return true;
  }
}

/** A cache that fills its cap, or holds as many keys with no cap, and then drops its oldest key for each new one. */
function cache(isCapped: boolean, lengthOf: (index: number) => number): Measured {
  const count = CAP_BYTES / 32 + CACHE_STEPS;
  const keys = Array.from({ length: count }, (_, index) =>
    Buffer.from(String(index).padStart(lengthOf(index), "k")).toString(),
  );
  const keyAt = (index: number): string => keys[index] as string;
  const full = new HashMap(cappedAllocator(heap, { maxBytes: CAP_BYTES }), String, Uint32Array);
  while (!isRefused(() => full.set(keyAt(full.size), 0)));
  const map = isCapped ? full : new HashMap(heap, String, Uint32Array);
  while (map.size < full.size) map.set(keyAt(map.size), 0);
  let [oldest, next] = [0, map.size];
  const time = nsPer(CACHE_STEPS, () => {
    for (const end = next + CACHE_STEPS; next < end; next++) {
      map.delete(keyAt(oldest++));
      while (isRefused(() => map.set(keyAt(next), 0))) map.delete(keyAt(oldest++));
    }
  });
  check(map.size, next - oldest);
  return { figures: { "ns/key": time } };
}

function cached(what: string, lengthOf: (index: number) => number): Workload {
  return {
    title: `a cache of ${what} that deletes one and inserts one, at a full cap of 10 MiB`,
    contenders: { "at the cap": () => cache(true, lengthOf), "with no cap": () => cache(false, lengthOf) },
    ratios: [["at the cap", "with no cap"]],
  };
}

/** The median time for an item, in a new collection each time. */
function filling(count: number, fill: (count: number) => number): Setup {
  return () => {
    const times = Array.from({ length: 9 }, () => nsPer(count, () => check(fill(count), count)));
    return { figures: { "ns/item": median(times) } };
  };
}

function idsIn(allocatorOf: () => Allocator): Setup {
  return filling(750_000, (count) => {
    const map = new HashMap(allocatorOf(), Float64Array, Uint32Array);
    for (let index = 0; index < count; index++) map.set(idOf(index), index);
    return map.size;
  });
}

function wordsIn(allocatorOf: () => Allocator): Setup {
  return filling(CAP_BYTES / 4, (count) => {
    const writer = new ByteWriter(allocatorOf());
    for (let index = 0; index < count; index++) writer.writeUint32(index);
    return writer.length / 4;
  });
}

/** `HashMap` beside `Map`, and collections at a full cap beside themselves with none. No map is told its size. */
export const workloads: Workload[] = [
  filledAndRead(10, "ids", IDS, 0.4),
  filledAndRead(1000, "ids", IDS, 1),
  filledAndRead(100_000, "ids", IDS, 2.2),
  filledAndRead(2 * MILLION, "ids", IDS, 3),
  filledAndRead(10, "strings", STRINGS, 0.2),
  filledAndRead(1000, "strings", STRINGS, 0.6),
  filledAndRead(2 * MILLION, "strings", STRINGS),
  filledAndRead(2 * MILLION, "keys of 20 bytes in a buffer", BYTES, 3.5),
  {
    title: "sorting 2 million strings",
    contenders: {
      HashMap: sorting((keys) => {
        const map = new HashMap(heap, String, Uint32Array);
        for (const key of keys) map.increment(key);
        return () => {
          map.sort();
          return endsOf([map.keyAt(0), map.keyAt(map.size - 1)]);
        };
      }),
      "[...keys].sort()": sorting((keys) => {
        const map = new Map(keys.map((key) => [key, 1]));
        return () => endsOf([...map.keys()].sort());
      }),
    },
    ratios: [["HashMap", "[...keys].sort()", 1.5]],
  },
  cached("strings of 20 bytes", () => 20),
  cached("strings of 12 to 43 bytes", (index) => 12 + (Math.imul(index, 0x9e3779b1) >>> 27)),
  {
    title: "750,000 ids that fill a cap to its last byte",
    contenders: {
      "at the cap": idsIn(() => cappedAllocator(heap, { maxBytes: 750_000 * 20 })),
      "with no cap": idsIn(() => heap),
    },
    ratios: [["at the cap", "with no cap"]],
  },
  {
    title: "a ByteWriter that fills 10 MiB to its last byte",
    contenders: {
      "at the cap": wordsIn(() => cappedAllocator(heap, { maxBytes: CAP_BYTES })),
      "in a free list": wordsIn(() => freeListAllocator(new Uint8Array(CAP_BYTES))),
      "with no cap": wordsIn(() => heap),
    },
    ratios: [
      ["at the cap", "with no cap"],
      ["in a free list", "with no cap"],
    ],
  },
];
