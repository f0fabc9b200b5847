// A real Redis for the tests, a proxy that can break its connections, and real processes around it.
import { fork, spawn, spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Redis } from "ioredis";
import { beforeAll, describe, expect, onTestFinished } from "vitest";

const hasRedis = spawnSync("redis-server", ["--version"]).status === 0;

/** A name that no other test uses. */
export const unique = () => randomUUID().slice(0, 8);

/** Retries an assertion on the state of Redis, which has no event to wait for. */
export const eventually = (read) => expect.poll(read, { timeout: 15_000, interval: 20 });

/** Disposes a resource when the test ends. */
export async function owned(opening) {
  const resource = await opening;
  onTestFinished(() => resource.dispose());
  return resource;
}

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

export async function freePort() {
  const server = createServer();
  const port = await listen(server);
  await once(server.close(), "close");
  return port;
}

async function end(child, signal = "SIGKILL") {
  if (child.exitCode === null && child.signalCode === null)
    await Promise.all([once(child, "exit"), child.kill(signal)]);
}

function launch(args) {
  const child = spawn("redis-server", args, { stdio: ["ignore", "pipe", "inherit"] });
  let log = "";
  return new Promise((resolve, reject) => {
    child.stdout.on("data", (chunk) => {
      log += chunk;
      if (log.includes("Ready to accept connections")) resolve(child);
    });
    child.on("close", () => reject(new Error(`redis-server did not start:\n${log}`)));
  });
}

async function startRedis(extra = [], triesLeft = 3) {
  const port = await freePort();
  const folder = mkdtempSync(join(tmpdir(), "allokit-redis-"));
  const args = ["--port", `${port}`, "--bind", "127.0.0.1", "--dir", folder, "--save", "", ...extra];
  const removeFolder = () => rmSync(folder, { recursive: true, force: true });
  let child = null;
  try {
    child = await launch(args);
  } catch (error) {
    removeFolder();
    // Another process may have taken the port meanwhile.
    if (triesLeft > 1) return startRedis(extra, triesLeft - 1);
    throw error;
  }
  const client = new Redis({ port, host: "127.0.0.1", protocol: 2, lazyConnect: true }).on("error", () => {});
  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    client,
    kill: () => end(child),
    freeze: () => child.kill("SIGSTOP"),
    async start() {
      child = await launch(args);
    },
    async stop() {
      client.disconnect();
      await end(child);
      removeFolder();
    },
  };
}

/** A Redis for one test. */
export async function ownRedis(args, { onTestFinished: atEnd } = { onTestFinished }) {
  const redis = await startRedis(args);
  atEnd(redis.stop);
  return redis;
}

/** Tests that share a Redis, which `body` is given. Without the binary they are skipped, aloud. */
export function describeRedis(title, body) {
  if (!hasRedis) process.stderr.write(`Skipping the tests of ${title}: redis-server is not installed\n`);
  describe.skipIf(!hasRedis)(title, () => {
    const redis = {};
    beforeAll(async () => Object.assign(redis, await startRedis()).stop);
    body(redis);
  });
}

/** Stands between a client and Redis. While `mute` matches a request, its connection gets no more replies. */
export async function proxyTo({ port }) {
  const sockets = new Set();
  const proxy = {
    mute: undefined,
    isRefusing: false,
    cut() {
      for (const socket of sockets) socket.destroy();
    },
  };
  const server = createServer((near) => {
    if (proxy.isRefusing) return near.destroy();
    const far = connect(port, "127.0.0.1");
    let isMuted = false;
    near.on("data", (chunk) => {
      isMuted ||= proxy.mute?.test(chunk.toString("latin1"));
      far.write(chunk);
    });
    far.on("data", (chunk) => isMuted || near.write(chunk));
    for (const socket of [near, far]) {
      sockets.add(socket.setNoDelay());
      socket.on("error", () => {});
      socket.on("close", () => {
        sockets.delete(socket);
        near.destroy();
        far.destroy();
      });
    }
  });
  proxy.url = `redis://127.0.0.1:${await listen(server)}`;
  onTestFinished(() => {
    server.close();
    proxy.cut();
  });
  return proxy;
}

/** Starts a program from fixtures/, and waits until it is ready. `heard` is all that it has sent since. */
export async function program(name, options, { onTestFinished: atEnd } = { onTestFinished }) {
  const child = fork(new URL(`./fixtures/${name}.js`, import.meta.url), [JSON.stringify(options)], {
    execArgv: [],
  });
  atEnd(() => end(child));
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
    kill: (signal) => end(child, signal),
    signal: (signal) => child.kill(signal),
  };
}

/** The keys of a queue that belong to jobs. */
export async function jobKeys({ client }, queue) {
  const keys = await client.keys(`allokit:${queue}:*`);
  return keys.filter((key) => !/:(meta|id|events|marker|stalled|stalled-check)$/.test(key));
}
