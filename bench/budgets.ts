// npm run bench:budgets: holds the examples to their budgets, and fails if one is over.
import { budgetBench } from "allokit/bench";
import { caesarCiphered } from "../examples/caesar.ts";
import { listWithTheAnswer } from "../examples/leak.ts";
import { parallelSum } from "../examples/parallel-sum.ts";
import { splitIntoSegments, splitIntoSegmentsWithDebug } from "../examples/polygon.ts";
import { relayMessageToRelevantChannel } from "../examples/relay.ts";
import { sumOddNumbers, sumOddNumbersInTwoPhases } from "../examples/sums.ts";

const numbers = Array.from({ length: 1000 }, (_, index) => index + 1);
const ten = numbers.slice(0, 10);
const text = Buffer.from("Xtlnqnx%wthpx&".repeat(1000));
const square = [
  { x: 0, y: 0 },
  { x: 1, y: 0 },
  { x: 1, y: 1 },
  { x: 0, y: 1 },
];

const report = await budgetBench({ time: 200 })
  .add("sum, one pass", () => sumOddNumbers(numbers), { budget: { totalBytes: 0, heapBytesPerOp: "1 KiB" } })
  .add("sum, two phases", ({ allocator }) => sumOddNumbersInTwoPhases(allocator, numbers), {
    budget: { peakBytes: "4 KiB", allocations: 7 },
  })
  .add("cipher", ({ allocator }) => allocator.free(caesarCiphered(allocator, 251, text)), {
    budget: { totalBytes: text.length, allocations: 1, heapBytesPerOp: "1 KiB" },
  })
  .add("list", ({ allocator }) => listWithTheAnswer(allocator).dispose(), {
    budget: { peakBytes: 64, allocations: 1 },
  })
  .add("parallel sum", ({ pool }) => parallelSum(pool, ten), { budget: { tasks: 10, totalBytes: 0 } })
  .add(
    "relay",
    ({ channel }) => relayMessageToRelevantChannel("hello", { sendVip: channel, sendEveryone: channel }),
    { budget: { messages: 1 } },
  )
  .add("polygon", () => splitIntoSegments(square), { budget: { messages: 0, heapBytesPerOp: "1 KiB" } })
  .add("polygon, with debug", ({ channel }) => splitIntoSegmentsWithDebug(channel, square), {
    budget: { messages: 4 },
  })
  .run();

console.log(report.table());
report.assert();
