import { defineTask } from "allokit";

export const double = defineTask(
  import.meta.url,
  "double",
  (n, { allocator }) => allocator.alloc(Uint8Array, n).length * 2,
);

export const hides = defineTask(import.meta.url, "hides", () => new Uint8Array(1000).length);
