// Pauses and resumes a pool's queue as a dashboard does, and prints the order in which the jobs ran.
import { setTimeout as sleep } from "node:timers/promises";
import { defineTask, inlinePool } from "allokit";
import { redisPool, serveTasks } from "allokit/redis";
import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";

const [url, scenario] = process.argv.slice(2);
const options = { connection: { host: "127.0.0.1", port: Number(new URL(url).port) }, prefix: "allokit" };
const ran = [];
const note = defineTask(import.meta.url, "note", (text) => void ran.push(text));
const queue = new Queue(scenario, options);
const pool = await redisPool({ url, queue: scenario });
const redis = new Redis(url);
const runs = [];

async function addRun(text) {
  const count = async () => (await redis.keys(`allokit:${scenario}:*-*-*`)).length;
  const before = await count();
  runs.push(pool.run(note, text, { signal: AbortSignal.timeout(10_000) }));
  while ((await count()) === before) await sleep(5);
}

if (scenario === "retry") {
  await queue.add("other", {});
  const worker = new Worker(scenario, null, options);
  const failed = await worker.getNextJob("token");
  await failed.moveToFailed(new Error("failed"), "token");
  await worker.close();
  await queue.pause();
  await addRun("first");
  await (await queue.getJob(failed.id)).retry();
} else {
  await addRun("first");
  await queue.pause();
}
await addRun("second");
const server = await serveTasks({ url, queue: scenario, tasks: [note], pool: inlinePool() });
ran.push("resumed");
await queue.resume();
await Promise.all(runs);
console.log(ran.join(" "));
await Promise.all([pool.dispose(), server.dispose(), queue.close(), redis.quit()]);
