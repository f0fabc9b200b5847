import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

/** The memory that is in use after a full collection. */
export function heldMemory(): NodeJS.MemoryUsage {
  setFlagsFromString("--expose-gc");
  setFlagsFromString("--no-concurrent-array-buffer-sweeping");
  runInNewContext("gc")();
  return process.memoryUsage();
}
