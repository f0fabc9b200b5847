import { defineTask, inlinePool } from "allokit";
import { redisChannel, redisPool, redisReceiver, serveTasks } from "allokit/redis";

const [url] = process.argv.slice(2);
const double = defineTask(import.meta.url, "double", (n) => n * 2);
const server = await serveTasks({ url, queue: "sums", tasks: [double], pool: inlinePool() });
const pool = await redisPool({ url, queue: "sums" });
const receiver = await redisReceiver({ url, stream: "news", group: "readers" });
const send = await redisChannel({ url, stream: "news" });
await send(await pool.run(double, 21));
console.log(await receiver.receive());
for (const resource of [send, receiver, pool, server]) await resource.dispose();
