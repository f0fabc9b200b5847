import { type Channel, formatBytes } from "allokit";
import type { Progress } from "./input.ts";

const REDRAW_MS = 100;

/** A channel that shows how much has been read, if `stream` is a terminal. Disposal erases the line. */
export function progressLine(
  stream: Pick<NodeJS.WriteStream, "isTTY" | "write">,
): Channel<Progress> & Disposable {
  let drawnAtMs = -Infinity;
  const draw = async ({ readBytes, totalBytes }: Progress): Promise<void> => {
    if (!stream.isTTY || performance.now() - drawnAtMs < REDRAW_MS) return;
    drawnAtMs = performance.now();
    const share = readBytes <= totalBytes ? ` (${Math.floor((100 * readBytes) / totalBytes)}%)` : "";
    stream.write(`\rread ${formatBytes(readBytes)}${share}\x1b[K`);
  };
  const erase = (): void => {
    if (drawnAtMs > -Infinity) stream.write("\r\x1b[K");
  };
  return Object.assign(draw, { [Symbol.dispose]: erase });
}
