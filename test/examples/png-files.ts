// Writes PNG files of every kind, with Node's zlib.
import { crc32, deflateSync } from "node:zlib";

const CHANNELS = { 0: 1, 2: 3, 3: 1, 4: 2, 6: 4 };

export function chunk(type, body = Buffer.alloc(0)) {
  const bytes = Buffer.concat([Buffer.alloc(4), Buffer.from(type), body, Buffer.alloc(4)]);
  bytes.writeUInt32BE(body.length);
  bytes.writeUInt32BE(crc32(bytes.subarray(4, -4)), bytes.length - 4);
  return bytes;
}

/** A file whose pixel data is `stream`, in two parts. */
export function pngOf({ width, height, colourType = 6, depth = 8, interlace = 0, extra = [] }, stream) {
  const header = Buffer.from([0, 0, 0, 0, 0, 0, 0, 0, depth, colourType, 0, 0, interlace]);
  header.writeUInt32BE(width);
  header.writeUInt32BE(height, 4);
  const data = [stream.subarray(0, 5), stream.subarray(5)].map((part) => chunk("IDAT", part));
  const signature = Buffer.from("89504e470d0a1a0a", "hex");
  return Buffer.concat([signature, chunk("IHDR", header), ...extra, ...data, chunk("IEND")]);
}

/** Any bytes are valid filtered rows. These are noise with repeats near and far, for deflate to find. */
export function streamOf({ width, height, colourType = 6, depth = 8 }, seed, zlibOptions) {
  const stride = 1 + Math.ceil((width * CHANNELS[colourType] * depth) / 8);
  const rows = Buffer.alloc(stride * height);
  let state = seed;
  const next = (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
  for (let at = 0; at < rows.length; ) {
    const from = next(at);
    if (next(8) === 0) at += rows.copy(rows, at, from, from + next(1 << next(10)));
    else rows[at++] = next(1 << next(9));
  }
  for (let at = 0; at < rows.length; at += stride) rows[at] = next(5);
  return deflateSync(rows, zlibOptions);
}
