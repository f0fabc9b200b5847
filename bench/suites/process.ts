import { processPool } from "allokit";
import { bursts, onEach, ours, PEERS, singly, withUrgentRuns } from "../pools.ts";
import type { Ratio, Workload } from "../workload.ts";

const BURST = 1000;

const twoProcesses = () => processPool({ processes: 2 });
const POOLS = {
  processPool: ours(twoProcesses),
  "with maxMemoryBytes": ours(twoProcesses, { maxMemoryBytes: 64 * 1024 * 1024 }),
  workerpool: PEERS.workerpoolProcesses,
  tinypool: PEERS.tinypoolProcesses,
};

function against(target: number): Ratio[] {
  return [
    ["processPool", "workerpool", target],
    ["processPool", "tinypool", target],
    ["with maxMemoryBytes", "processPool"],
  ];
}

/** The process pool beside the process workers of workerpool and tinypool, with two processes each. */
export const workloads: Workload[] = [
  {
    title: "one task at a time, awaited",
    contenders: onEach(
      POOLS,
      singly("double", () => 21),
    ),
    ratios: against(1),
  },
  {
    title: "bursts of 1,000 tasks on numbers",
    operations: BURST,
    contenders: onEach(
      {
        ...POOLS,
        "with onReport": ours(twoProcesses, { onReport() {} }),
        "one in a hundred urgent": withUrgentRuns(twoProcesses),
      },
      bursts("double", BURST, (run, index) => run(index)),
    ),
    ratios: [
      ...against(3),
      ["with onReport", "processPool", 0.5],
      ["one in a hundred urgent", "processPool", 0.5],
    ],
  },
];
