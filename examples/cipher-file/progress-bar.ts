import type { Channel } from "allokit";

const WIDTH = 30;

/** A channel that draws the bytes done as a bar, if `stream` is a terminal. Disposal erases it. */
export function progressBar(stream: NodeJS.WriteStream, totalBytes: number): Channel<number> & Disposable {
  let shownPercent = -1;
  const draw = async (doneBytes: number): Promise<void> => {
    const percent = Math.min(100, Math.floor((100 * doneBytes) / totalBytes));
    if (!stream.isTTY || percent === shownPercent) return;
    shownPercent = percent;
    stream.write(`\r[${"#".repeat(Math.round((percent * WIDTH) / 100)).padEnd(WIDTH, "-")}] ${percent}%`);
  };
  const erase = (): void => {
    if (shownPercent >= 0) stream.write("\r\x1b[K");
  };
  return Object.assign(draw, { [Symbol.dispose]: erase });
}
