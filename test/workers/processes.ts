import { execFileSync, spawn } from "node:child_process";
import { onTestFinished } from "vitest";
import { root } from "../helpers.ts";

export const IMPORTS = `
  import { processPool, workerPool } from "allokit";
  import * as endings from "./test/fixtures/endings.js";
  import * as life from "./test/fixtures/life.js";
  import * as tasks from "./test/fixtures/tasks.js";`;

/** A zombie has ended too: whether anything reaps an orphan is the machine's business. */
export function isRunning(id) {
  try {
    return !execFileSync("ps", ["-o", "stat=", "-p", id], { encoding: "utf8" }).includes("Z");
  } catch {
    return false;
  }
}

/** A program that leads a process group, as one at a terminal does. */
export function program(source) {
  const parent = spawn(process.execPath, ["--input-type=module", "-e", IMPORTS + source], {
    cwd: root,
    detached: true,
    timeout: 50_000,
  });
  onTestFinished(() => parent.kill("SIGKILL"));
  return parent;
}
