import { defineTask } from "allokit";

export const double = defineTask(import.meta.url, "double", (n) => n * 2);

export const scratch = defineTask(import.meta.url, "scratch", (length, { allocator }) => {
  return allocator.alloc(Uint8Array, length).length;
});

export const spin = defineTask(import.meta.url, "spin", () => {
  for (const endMs = Date.now() + 20_000; Date.now() < endMs; );
});
