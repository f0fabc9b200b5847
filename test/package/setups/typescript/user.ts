import { type Allocator, arenaAllocator, heapAllocator, workerPool } from "allokit";
import { HashMap } from "allokit/collections";
import { container } from "allokit/container";
import { testingAllocator } from "allokit/testing";
import { double } from "./tasks.js";

async function main(): Promise<void> {
  using tracked = testingAllocator();
  await using app = container()
    .singleton("memory", () => arenaAllocator(tracked))
    .build();
  await using pool = workerPool({ threads: 1 });
  const allocator: Allocator = app.get("memory");
  const block: Int32Array = allocator.alloc(Int32Array, await pool.run(double, 21));
  using lengths = new HashMap(allocator, String, { length: Uint32Array });
  lengths.set("block", { length: block.length });
  const length: number | undefined = lengths.get("block")?.length;
  console.log(length);
}

// @ts-expect-error: the types are real, and not `any`
export const wrong = (): string => heapAllocator();

void main();
