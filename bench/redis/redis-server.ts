// A private redis-server on loopback, for the benchmarks and the tests.
import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** A running server, with a folder of its own. */
export interface RedisServer {
  port: number;
  url: string;
  /** Ends the process with no chance to save. */
  kill(): Promise<void>;
  /** Stops the process without closing its connections. */
  freeze(): void;
  /** Starts it again after `kill`, on the same port and folder. */
  start(): Promise<void>;
  /** Kills it and removes its folder. */
  stop(): Promise<void>;
}

/** How to start a server: its flags, or those and the text of a configuration file. */
export type RedisSetup = string[] | { flags: string[]; config: string };

/** Whether the binary is on the path. */
export function hasRedis(): boolean {
  return spawnSync("redis-server", ["--version"]).status === 0;
}

/** A port of 127.0.0.1 that was free a moment ago. */
export async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** Signals a child, and waits until it has exited. */
export async function endProcess(child: ChildProcess, signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
  if (child.exitCode !== null || child.signalCode !== null) return;
  await Promise.all([once(child, "exit"), child.kill(signal)]);
}

function launch(args: string[]): Promise<ChildProcess> {
  const child = spawn("redis-server", args, { stdio: ["ignore", "pipe", "inherit"] });
  let log = "";
  return new Promise((resolve, reject) => {
    child.stdout.on("data", (chunk) => {
      log += chunk;
      if (/Ready to accept connections|Sentinel ID is/.test(log)) resolve(child);
    });
    child.on("close", () => reject(new Error(`redis-server did not start:\n${log}`)));
  });
}

/** Starts a server, and waits until it accepts connections. */
export async function startRedisServer(setup: RedisSetup = [], triesLeft = 3): Promise<RedisServer> {
  const port = await freePort();
  const folder = mkdtempSync(join(tmpdir(), "allokit-redis-"));
  const { flags, config } = Array.isArray(setup) ? { flags: setup, config: "" } : setup;
  const file = join(folder, "redis.conf");
  writeFileSync(file, config);
  const args = [file, "--port", `${port}`, "--bind", "127.0.0.1", "--dir", folder, "--save", "", ...flags];
  const removeFolder = (): void => rmSync(folder, { recursive: true, force: true });
  let child: ChildProcess;
  try {
    child = await launch(args);
  } catch (error) {
    removeFolder();
    // Another process may have taken the port meanwhile.
    if (triesLeft > 1) return startRedisServer(setup, triesLeft - 1);
    throw error;
  }
  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    kill: () => endProcess(child),
    freeze: () => void child.kill("SIGSTOP"),
    async start() {
      child = await launch(args);
    },
    stop: () => endProcess(child).then(removeFolder),
  };
}
