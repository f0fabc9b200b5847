// All four ends of allokit/redis on one address, and a check that they work together.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { inlinePool } from "allokit";
import { redisChannel, redisPool, redisReceiver, serveTasks } from "allokit/redis";
import { expect } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { range, rejectionOf, root } from "../helpers.ts";
import { hangOnce } from "./fixtures/tasks.js";
import { owned, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

export const OPENERS = {
  redisPool: (options) => redisPool({ queue: "q", ...options }),
  serveTasks: (options) =>
    serveTasks({ queue: "q", tasks: [echo, hangOnce], pool: inlinePool(), ...options }),
  redisChannel: (options) => redisChannel({ stream: "s", ...options }),
  redisReceiver: (options) => redisReceiver({ stream: "s", group: "g", ...options }),
};

/** How each of the four fails to open. */
export const refusals = (options) =>
  Promise.all(Object.values(OPENERS).map((open) => rejectionOf(open(options))));

/** The ACL rules that the manual gives for a stream named "news", and those that it adds for a Cluster. */
export function manualRights() {
  const manual = readFileSync(join(root, "docs/redis.md"), "utf8");
  const rules = (pattern) => pattern.exec(manual)[1].split(" ");
  return { plain: rules(/^ACL SETUSER \S+ on \S+ (.*)/m), cluster: rules(/`(\+cluster.*?)`/) };
}

/** Opens all four, on a queue and a stream of that name. `errors` are those that were reported. */
export async function allEnds(options, name = "q") {
  const errors = [];
  const onError = (error) => errors.push(error.message);
  const [pool, , send, messages] = await Promise.all([
    owned(OPENERS.redisPool({ ...options, queue: name })),
    owned(OPENERS.serveTasks({ ...options, queue: name, onError })),
    owned(OPENERS.redisChannel({ ...options, stream: name })),
    owned(OPENERS.redisReceiver({ ...options, stream: name, onError })),
  ]);
  return { pool, send, messages, errors };
}

/** Short and long results, an abort, and a message. */
export async function expectToWork({ pool, send, messages }) {
  const inputs = [...range(5), "x".repeat(10_000)];
  expect(await Promise.all(inputs.map((input) => pool.run(echo, input)))).toEqual(inputs);

  const { log, started, hasStopped } = startLog();
  const controller = new AbortController();
  const rejection = rejectionOf(pool.run(hangOnce, log, { signal: controller.signal }));
  await started();
  controller.abort("enough");
  expect([await rejection, hasStopped()]).toEqual(["enough", true]);

  const message = unique();
  expect((await Promise.all([messages.receive(), send(message)]))[0]).toBe(message);
  await messages.acknowledge();
}
