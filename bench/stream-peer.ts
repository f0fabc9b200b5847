// A bare worker or child: it is sent a count, and sends back that many rows.
import { parentPort } from "node:worker_threads";
import { rows } from "./work.ts";

(parentPort ?? process).on("message", (count: number) => {
  for (const row of rows(count)) {
    if (parentPort === null) process.send?.(row);
    else parentPort.postMessage(row);
  }
});
