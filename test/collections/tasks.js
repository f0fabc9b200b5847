import { threadId } from "node:worker_threads";
import { defineTask } from "allokit";
import { HashMap, HashSet, MultiArrayList } from "allokit/collections";

export const readEach = defineTask(import.meta.url, "readEach", ({ map, set, list, keys }) => {
  const [names, ids] = [HashMap.fromBlocks(map), HashSet.fromBlocks(set)];
  return {
    values: keys.map((key) => names.get(key)),
    indices: [ids.indexOf(7n), ids.indexOf(-1n)],
    rows: [...MultiArrayList.fromBlocks(list)],
  };
});

export const countHits = defineTask(import.meta.url, "countHits", (blocks) => {
  const map = HashMap.fromBlocks(blocks);
  for (const key of map.keys()) Atomics.add(map.columns.value, map.indexOf(key), 1);
  return threadId;
});

export const countWords = defineTask(import.meta.url, "countWords", (text, { allocator }) => {
  const counts = new HashMap(allocator, String, Uint32Array);
  for (const word of text.split(" ")) counts.set(word, (counts.get(word) ?? 0) + 1);
  return counts.toBlocks();
});
