// Writes the images of the PNG suite to standard output, so that making them adds to no contender's memory.
import { serialize } from "node:v8";
import { PNG } from "pngjs";

const FILES = 8;

/** One image to decode. */
export interface Sample {
  file: Buffer;
  /** The last pixel's red, to see that a contender has decoded the whole image. */
  lastRed: number | undefined;
}

/** Square RGBA images of `side` to twice that: discs of flat colour, over a slope with a little grain. */
function samplesOf(side: number): Sample[] {
  return Array.from({ length: FILES }, (_, index) => {
    const width = side + (side * index) / FILES;
    const image = new PNG({ width, height: width });
    for (let at = 0; at < width * width; at++) {
      const [x, y] = [at % width, Math.floor(at / width)];
      const isDisc = Math.hypot((x % 48) - 24, (y % 48) - 24) < 20;
      const grain = Math.imul(at ^ (at >>> 3), 0x9e3779b1 ^ (at << 9)) >>> 30;
      const colour = isDisc ? [200, 40 * index, 90] : [x + grain, y + grain, x + y];
      image.data.set([...colour, 255], at * 4);
    }
    return {
      file: PNG.sync.write(image, { filterType: 4, deflateStrategy: 0, deflateLevel: 6 }),
      lastRed: image.data.at(-4),
    };
  });
}

process.stdout.write(serialize(samplesOf(Number(process.argv[2]))));
