import { defineTask, perThread } from "allokit";

/** Only the children load sharp. It keeps what it decodes in a cache. */
const sharp = perThread(async () => (await import("sharp")).default);

/** Turns a picture on its side and shrinks it. */
export const thumbnail = defineTask(
  import.meta.url,
  "thumbnail",
  (file: Uint8Array, _context, { sharp }) => sharp(file).rotate(90).resize(1200).jpeg().toBuffer(),
  { uses: { sharp } },
);
