// Each export tries the collections in a page, and returns what it saw.
import { cappedAllocator, heapAllocator, sharedAllocator, trackingAllocator } from "allokit";
import { ByteWriter, HashMap, HashSet, MultiArrayList, PriorityQueue, readLines } from "allokit/collections";

export async function everyCollection(isShared) {
  const allocator = trackingAllocator(isShared ? sharedAllocator() : heapAllocator());
  const long = "漢".repeat(2000);
  const map = new HashMap(allocator, String, Uint32Array);
  const pieces = ["\ufeffé\r\nb", "\né\n\ufeffc\n", long];
  const start = (stream) => {
    for (const piece of pieces) stream.enqueue(new TextEncoder().encode(piece));
    stream.close();
  };
  await readLines(allocator, new ReadableStream({ start }), (bytes, from, to) => {
    const index = map.getOrPut(bytes, from, to);
    map.columns.value[index]++;
  });
  const set = new HashSet(allocator, BigInt64Array).add(5n);
  const list = new MultiArrayList(allocator, { x: Float32Array });
  const queue = new PriorityQueue(allocator, Int32Array);
  for (const x of [3, 1, 2]) {
    list.append({ x });
    queue.push(x);
  }
  list.sort((a, b) => list.columns.x[a] - list.columns.x[b]);
  const writer = new ByteWriter(allocator);
  writer.writeUint16(258);
  writer.writeUtf8(long);
  const copy = HashMap.fromBlocks(structuredClone(map.toBlocks()));
  const seen = {
    counts: [...copy].slice(0, 3),
    others: [copy.get(long), set.has(5n), list.get(0).x, queue.pop(), writer.length, writer.items[2]],
  };
  for (const collection of [map, set, list, queue, writer]) collection[Symbol.dispose]();
  allocator.assertNoLeaks();
  return seen;
}

export function forgetsToDispose() {
  const allocator = trackingAllocator(cappedAllocator(heapAllocator(), { maxBytes: 500 }), { stacks: true });
  const set = new HashSet(allocator, String).add("a");
  try {
    set.add("b".repeat(500));
  } catch (refusal) {
    return [allocator.leaks()[0].stack.split("\n")[0], refusal.stack.split("\n")[1]];
  }
}
