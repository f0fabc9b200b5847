// report.ts
import { defineTask } from "allokit";
import { HashSet } from "allokit/collections";

/** Counts the distinct lines of a log. */
export const countUsers = defineTask(import.meta.url, "countUsers", (log: Uint8Array, { allocator }) => {
  const users = new HashSet(allocator, String);
  for (let start = 0, end = log.indexOf(10); end >= 0; start = end + 1, end = log.indexOf(10, start))
    users.add(log, start, end);
  return users.size;
});
