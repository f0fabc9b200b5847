// The code that every thread starts from. The build turns it into the text that `RUNTIME` holds.
import type { Modules } from "./load.ts";
import type { ThreadData } from "./protocol.ts";
import { Runner } from "./runner.ts";

/** Serves a pool from this thread. */
export function runThread(data: ThreadData, importModule: Modules["importModule"]): void {
  new Runner(data, importModule).start();
}
