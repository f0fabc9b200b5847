import { type Allocator, defineTask, type ThreadPool } from "allokit";
import { HashMap, type HashMapBlocks, HashSet, MultiArrayList, PriorityQueue } from "allokit/collections";

type Prices = HashMapBlocks<typeof String, { cents: typeof Uint32Array; id: typeof BigInt64Array }>;

const idOf = defineTask(
  "file:///tasks.js",
  "idOf",
  (prices: Prices) => HashMap.fromBlocks(prices).get("tea")?.id,
);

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
