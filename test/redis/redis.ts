// A real Redis for the tests, and real processes around it.
import { fork } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { Redis } from "ioredis";
import { beforeAll, describe, expect, onTestFinished, vi } from "vitest";
import { endProcess, hasRedis, startRedisServer } from "../../bench/redis/redis-server.ts";

/** A name that no other test uses. */
export const unique = () => randomUUID().slice(0, 8);

/** Retries an assertion on the state of Redis, which has no event to wait for. */
export const eventually = (read) => expect.poll(read, { timeout: 15_000, interval: 20 });

/** Waits for a server to reach a state, also outside a test. */
export const until = (isReached) =>
  vi.waitUntil(() => isReached().catch(() => false), { timeout: 20_000, interval: 20 });

/** Disposes a resource when the test ends. */
export async function owned(opening, { onTestFinished: atEnd } = { onTestFinished }) {
  const resource = await opening;
  atEnd(() => resource.dispose());
  return resource;
}

async function startRedis(flags) {
  const server = await startRedisServer(flags);
  const options = {
    port: server.port,
    host: "127.0.0.1",
    protocol: 2,
    lazyConnect: true,
    enableReadyCheck: false,
  };
  const client = new Redis(options).on("error", () => {});
  const stop = () => {
    client.disconnect();
    return server.stop();
  };
  return { ...server, client, stop };
}

/** A Redis for one test. */
export async function ownRedis(args, { onTestFinished: atEnd } = { onTestFinished }) {
  const redis = await startRedis(args);
  atEnd(redis.stop);
  return redis;
}

/** Tests that share a Redis, which `body` is given. Without the binary they are skipped, aloud. */
export function describeRedis(title, body) {
  const isSkipped = !hasRedis();
  if (isSkipped) process.stderr.write(`Skipping the tests of ${title}: redis-server is not installed\n`);
  describe.skipIf(isSkipped)(title, () => {
    const redis = {};
    beforeAll(async () => Object.assign(redis, await startRedis()).stop);
    body(redis);
  });
}

/** Starts a program from fixtures/, and waits until it is ready. `heard` is all that it has sent since. */
export async function program(name, options, { onTestFinished: atEnd } = { onTestFinished }) {
  const child = fork(new URL(`./fixtures/${name}.js`, import.meta.url), [JSON.stringify(options)], {
    execArgv: [],
  });
  atEnd(() => endProcess(child));
  const exited = once(child, "exit");
  await Promise.race([
    once(child, "message"),
    exited.then(() => Promise.reject(new Error(`${name} exited`))),
  ]);
  const heard = [];
  child.on("message", (message) => heard.push(message));
  return {
    pid: child.pid,
    heard,
    exited,
    kill: (signal) => endProcess(child, signal),
    signal: (signal) => child.kill(signal),
  };
}

/** The keys of a queue that belong to jobs. */
export async function jobKeys({ client }, queue) {
  const keys = await client.keys(`allokit:${queue}:*`);
  return keys.filter((key) => !/:(meta|id|events|marker|stalled|stalled-check)$/.test(key));
}
