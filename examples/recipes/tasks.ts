import { defineTask } from "allokit";

/** Counts the items of a JSON array. Parsing can take forty times the size of the text. */
export const countItems = defineTask(import.meta.url, "countItems", (json: Uint8Array): number => {
  const items: unknown = JSON.parse(new TextDecoder().decode(json));
  if (!Array.isArray(items)) throw new SyntaxError("The JSON is not an array");
  return items.length;
});

/** Inverts every byte, in place. */
export const invert = defineTask(import.meta.url, "invert", (pixels: Uint8Array): void => {
  for (const [index, value] of pixels.entries()) pixels[index] = 255 - value;
});
