// Measures one contender and sends its figures to the parent. A process each keeps one contender's
// garbage and type feedback from slowing the next.
import { Bench } from "tinybench";
import { loadSuite, type Timed, type Workload } from "./workload.ts";

async function time(
  contender: Timed,
  { operations = 1, warmupMs = 200 }: Workload,
  scale: number,
): Promise<Record<string, number>> {
  const first = contender.run();
  await first;
  const bench = new Bench({
    time: Math.max(300, warmupMs / 2) * scale,
    iterations: 3,
    warmupTime: warmupMs * scale,
    warmupIterations: 1,
    throws: true,
  });
  const isAsync = first instanceof Promise;
  bench.add("", () => contender.run(), { async: isAsync });
  const [task] = isAsync ? await bench.run() : bench.runSync();
  await contender.close?.();
  if (task?.result.state !== "completed") throw new Error(`The benchmark ended as ${task?.result.state}`);
  // The mean, because a median would leave out garbage collection.
  return { "ns/op": (task.result.latency.mean * 1e6) / operations };
}

const [suite = "", title, name = "", scale = "1"] = process.argv.slice(2);
const workload = (await loadSuite(suite)).find((candidate) => candidate.title === title);
const contender = await workload?.contenders[name]?.();
if (workload === undefined || contender === undefined)
  throw new Error(`There is no contender ${name} in ${title}`);
const figures = "figures" in contender ? contender.figures : await time(contender, workload, Number(scale));
process.send?.(figures, () => process.exit(0));
