import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";

/** A server in a process of its own. */
export interface Launched {
  port: number;
  /** Sends SIGTERM, and resolves to how it ended and what it said on standard error. */
  stop(): Promise<{ code: number | null; log: string }>;
}

const MAX_LOG_LENGTH = 10_000;

/** Starts a server, which is killed after `lifeMs` at the latest, and waits until it says its port. */
export async function launch(script: URL, args: string[], lifeMs: number): Promise<Launched> {
  const child = spawn(process.execPath, [fileURLToPath(script), ...args], {
    stdio: ["ignore", "ignore", "pipe"],
    timeout: lifeMs,
    killSignal: "SIGKILL",
  });
  const closed = once(child, "close");
  let log = "";
  const port = await new Promise<number>((resolve, reject) => {
    child.stderr.setEncoding("utf8").on("data", (text: string) => {
      log = (log + text).slice(-MAX_LOG_LENGTH);
      const match = /listening on http:\/\/127\.0\.0\.1:(\d+)\n/.exec(log);
      if (match) resolve(Number(match[1]));
    });
    closed.then(() => reject(new Error(`The server ended before it listened: ${log}`)), reject);
  });
  return {
    port,
    async stop() {
      child.kill("SIGTERM");
      const [code] = await closed;
      return { code, log };
    },
  };
}
