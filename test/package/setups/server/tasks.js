import { defineTask } from "allokit";

export const double = defineTask(import.meta.url, "double", (n) => n * 2);

export const scratch = defineTask(import.meta.url, "scratch", (length, { allocator }) => {
  return allocator.alloc(Uint8Array, length).length;
});

export const spin = defineTask(import.meta.url, "spin", () => {
  for (const endMs = Date.now() + 20_000; Date.now() < endMs; );
});

/** Takes up to 256 MiB, a little at a time. */
export const hog = defineTask(import.meta.url, "hog", async () => {
  const held = [];
  while (held.length < 256) {
    held.push(new Uint8Array(2 ** 20).fill(1));
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  return held.length;
});
