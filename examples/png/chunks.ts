import { crc32 } from "node:zlib";
import { damaged } from "./bits.ts";

/** What a PNG's chunks say. The arrays are views of the file. */
export interface Contents {
  width: number;
  height: number;
  /** The bits of one sample. */
  depth: number;
  /** The samples of one pixel: grey or a palette index, grey and alpha, RGB, or RGBA. */
  channels: number;
  /** Red, green and blue for each index, if the samples are indices. */
  palette?: Buffer;
  /** An alpha for each index, or the one colour that is transparent. */
  transparency?: Buffer;
  /** The compressed rows, in parts. */
  data: Buffer[];
}

const SIGNATURE = "\x89PNG\r\n\x1a\n";
const PALETTE = 3;
const COLOUR_TYPES: Record<number, { channels: number; depths: number[] }> = {
  0: { channels: 1, depths: [1, 2, 4, 8, 16] },
  2: { channels: 3, depths: [8, 16] },
  [PALETTE]: { channels: 1, depths: [1, 2, 4, 8] },
  4: { channels: 2, depths: [8, 16] },
  6: { channels: 4, depths: [8, 16] },
};

/** The bodies of the chunks up to the last, by type. */
function chunksOf(file: Buffer): Map<string, Buffer[]> {
  const chunks = new Map<string, Buffer[]>();
  for (let at = SIGNATURE.length; !chunks.has("IEND"); ) {
    const end = at + 8 + (at + 4 <= file.length ? file.readUInt32BE(at) : 0);
    if (end + 4 > file.length) throw damaged("the file ends early");
    const type = file.toString("latin1", at + 4, at + 8);
    if (crc32(file.subarray(at + 4, end)) !== file.readUInt32BE(end)) {
      throw damaged(`the chunk at byte ${at} fails its checksum`);
    }
    if (/^(IHDR|PLTE|tRNS|IDAT|IEND)$/.test(type)) {
      if (!chunks.has(type)) chunks.set(type, []);
      chunks.get(type)?.push(file.subarray(at + 8, end));
    } else if (!/^[a-z]/.test(type))
      throw new Error(`The PNG needs an unknown chunk, ${JSON.stringify(type)}`);
    at = end + 4;
  }
  return chunks;
}

/** Checks a file's structure, and copies nothing. */
export function contentsOf(bytes: Uint8Array): Contents {
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (file.toString("latin1", 0, SIGNATURE.length) !== SIGNATURE) throw new Error("This is not a PNG file");
  const chunks = chunksOf(file);
  const header = chunks.get("IHDR")?.[0];
  if (header?.length !== 13) throw damaged("it has no header");
  const [width, height] = [header.readUInt32BE(0), header.readUInt32BE(4)];
  const [depth = 0, colourType = 0, compression, filtering, interlacing] = header.subarray(8);
  const kind = COLOUR_TYPES[colourType];
  if (width === 0 || height === 0 || !kind?.depths.includes(depth) || compression || filtering) {
    throw damaged("its header describes no image");
  }
  if (interlacing) throw new Error("This decoder does not read interlaced PNGs");
  const { channels } = kind;
  const transparency = chunks.get("tRNS")?.[0];
  const data = chunks.get("IDAT") ?? [];
  if (colourType !== PALETTE) {
    const isColour = channels % 2 === 1 && transparency?.length === channels * 2;
    return { width, height, depth, channels, transparency: isColour ? transparency : undefined, data };
  }
  const palette = chunks.get("PLTE")?.[0];
  if (palette === undefined) throw damaged("it has no palette");
  return { width, height, depth, channels, palette, transparency, data };
}
