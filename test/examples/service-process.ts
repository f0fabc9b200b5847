import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { root } from "../helpers.ts";
import { until } from "../workers/pools.ts";
import { clientOf } from "./service-client.ts";

export const MAIN = join(root, "build/examples/main.js");

/** Starts the service in a process of its own. */
export async function start(...flags) {
  const child = spawn(process.execPath, [MAIN, "serve", "--port=0", "--threads=1", ...flags], {
    timeout: 25_000,
    killSignal: "SIGKILL",
  });
  onTestFinished(() => child.kill("SIGKILL"));
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) {
    child[name].on("data", (text) => {
      output[name] += text;
    });
  }
  const closed = once(child, "close");
  const [, url] = await until(() => /^listening on (http:\/\/127\.0\.0\.1:\d+)\n/.exec(output.stderr));
  return { ...clientOf(url), child, output, closed };
}

/** Starts a plain server. */
export async function portOf(handle) {
  const server = createServer(handle);
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}
