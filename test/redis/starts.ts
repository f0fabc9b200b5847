import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { folderWith } from "../helpers.ts";
import { eventually } from "./redis.ts";

/** A file in which tasks note their starts, whichever process they run in. */
export function startLog() {
  const log = join(folderWith(), "starts");
  const starts = () => (existsSync(log) ? readFileSync(log, "utf8").split("\n").slice(0, -1) : []);
  return {
    log,
    starts,
    started: (count = 1) => eventually(() => starts().length).toBeGreaterThanOrEqual(count),
    hasStopped: () => existsSync(`${log}.stopped`),
  };
}
