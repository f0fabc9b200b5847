import {
  type Allocator,
  defineTask,
  type ByteSource as MainByteSource,
  readAll,
  type ThreadPool,
} from "allokit";
import {
  type ByteSource,
  ByteWriter,
  HashMap,
  type HashMapBlocks,
  HashSet,
  type KeyType,
  MultiArrayList,
  PriorityQueue,
  type ReadonlyHashMap,
  type ReadonlyHashSet,
  type ReadonlyMultiArrayList,
  type ValueType,
} from "allokit/collections";

type Prices = HashMapBlocks<typeof String, { cents: typeof Uint32Array; id: typeof BigInt64Array }>;

const idOf = defineTask(
  "file:///tasks.js",
  "idOf",
  (prices: Prices) => HashMap.fromBlocks(prices).get("tea")?.id,
);

export const sizeOf = <K extends KeyType, V extends ValueType>(map: HashMap<K, V>): number => map.size;
export const read = (allocator: Allocator, source: ByteSource & MainByteSource) => readAll(allocator, source);

export async function use(allocator: Allocator, pool: ThreadPool): Promise<unknown[]> {
  const prices = new HashMap(allocator, String, { cents: Uint32Array, id: BigInt64Array });
  const id: bigint | undefined = await pool.run(idOf, prices.toBlocks());
  const cents: Uint32Array = prices.columns.cents;
  const bare = new HashMap(allocator, BigUint64Array, Buffer);
  const pairs: [bigint, number][] = [...HashMap.fromBlocks(bare.toBlocks())];
  const names: string[] = [
    ...HashSet.fromBlocks(new HashSet(allocator, String).add(Buffer.from("a")).toBlocks()),
  ];
  const points = new MultiArrayList(allocator, { x: Float32Array });
  const x: number = MultiArrayList.fromBlocks(points.toBlocks()).get(0).x;
  const least: bigint | undefined = new PriorityQueue(allocator, BigInt64Array, (a, b) =>
    Number(a - b),
  ).pop();
  // @ts-expect-error: a column is missing
  prices.set("tea", { cents: 1 });
  // @ts-expect-error: the keys are bigints
  bare.get(1);
  // @ts-expect-error: it is read-only
  HashMap.fromBlocks(bare.toBlocks()).set(1n, 1);
  // @ts-expect-error: the task takes another kind of map
  await pool.run(idOf, bare.toBlocks());
  // @ts-expect-error: these are a list's blocks
  HashSet.fromBlocks(points.toBlocks());
  return [id, cents, pairs, names, x, least, bare.columns.value.readUint8(0)];
}

type Named<T> = Extract<keyof T, string>;
type Keyed = "size" | "has" | "indexOf" | "keyAt" | "keyBytesAt" | "keys" | "values" | "toBlocks" | "dispose";
type Listed = "length" | "columns" | "get" | "toBlocks" | "dispose";

// Users write fakes of these, so they gain no member.
export const extraMembers: never[] = [] as (
  | Exclude<Named<ReadonlyHashMap<typeof String, typeof Uint8Array>>, Keyed | "columns" | "get">
  | Exclude<Named<ReadonlyHashSet<typeof String>>, Keyed>
  | Exclude<Named<ReadonlyMultiArrayList<{ x: typeof Uint8Array }>>, Listed>
)[];

export const fake: Pick<ReadonlyHashMap<typeof String, typeof Uint8Array>, "has" | "get"> = {
  has: (key) => key.length > 0,
  get: (key: string | Uint8Array) => key.length,
};

export function count(allocator: Allocator, chunks: Uint8Array[]): unknown[] {
  const counts = new HashMap(allocator, String, Uint32Array);
  const writer = new ByteWriter(allocator);
  chunks.forEach(writer.writeBytes, writer);
  const values: (number | undefined)[] = [
    ...chunks.map(counts.get, counts),
    counts.get(Buffer.from("ab"), 0, 1),
  ];
  const sum: bigint = new HashMap(allocator, Int32Array, BigInt64Array).increment(1, 2n);
  // @ts-expect-error: the values are records
  new HashMap(allocator, String, { count: Uint32Array }).increment("a");
  // @ts-expect-error: only bytes have a range
  counts.has("ab", 0, 1);
  return [values, sum, counts.increment("a") + 1];
}
