import { parallelMap, type ThreadPool } from "allokit";
import { double } from "./tasks.ts";

/** Doubles each number on the caller's pool, and adds up the results. */
export async function parallelSum(pool: ThreadPool, numbers: Iterable<number>): Promise<number> {
  const doubled = await parallelMap(pool, double, numbers);
  return doubled.reduce((sum, number) => sum + number, 0);
}
