import { checkAllOrders, testingAllocator, testingChannel, testingPool } from "allokit/testing";
import { parallelSum } from "../../examples/parallel-sum.ts";
import type { Workload } from "../workload.ts";

const NUMBERS = [1, 2, 3, 4, 5, 6];

/** A check of every order, beside as many calls with the plain testing resources. */
export const workloads: Workload[] = [
  {
    title: "100 orders of a sum in 6 runs",
    contenders: {
      checkAllOrders: () => ({ run: () => checkAllOrders(({ pool }) => parallelSum(pool, NUMBERS)) }),
      "100 calls": () => ({
        async run() {
          for (let call = 0; call < 100; call++) {
            using _allocator = testingAllocator();
            await using _channel = testingChannel();
            await using pool = testingPool();
            await parallelSum(pool, NUMBERS);
          }
        },
      }),
    },
    ratios: [["checkAllOrders", "100 calls"]],
  },
];
