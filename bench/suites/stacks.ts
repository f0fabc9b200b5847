import { heapAllocator, slabAllocator, type TrackingOptions, trackingAllocator } from "allokit";
import type { Setup, Workload } from "../workload.ts";

const operations = 1000;

function tracked(stacks: TrackingOptions["stacks"] | "untracked"): Setup {
  return () => {
    const slab = slabAllocator(heapAllocator());
    const memory = stacks === "untracked" ? slab : trackingAllocator(slab, { stacks });
    return {
      run: () => {
        for (let index = 0; index < operations; index++) memory.free(memory.alloc(Uint8Array, 256));
      },
    };
  };
}

/** What tracking and its stacks add to an allocation. */
export const workloads: Workload[] = [
  {
    title: "alloc and free of 256 B on a slab",
    operations,
    contenders: {
      "no tracker": tracked("untracked"),
      "stacks: false": tracked(false),
      "every: 1000": tracked({ every: 1000 }),
      "every: 100": tracked({ every: 100 }),
      "stacks: true": tracked(true),
    },
    ratios: [
      ["every: 1000", "stacks: false"],
      ["every: 100", "stacks: false"],
      ["stacks: true", "stacks: false"],
    ],
  },
];
