import { type Allocator, ArrayList } from "allokit";

/**
 * A list that holds 42. It is a leak until the caller disposes it.
 *
 * @throws {OutOfMemoryError} When the allocator refuses room for the list.
 */
export function listWithTheAnswer(allocator: Allocator): ArrayList<Int32Array> {
  const list = new ArrayList(allocator, Int32Array);
  list.append(42);
  return list;
}
