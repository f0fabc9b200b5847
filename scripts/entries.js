/** Each entry of the package, and its source in src/. */
export const ENTRIES = {
  index: "index",
  collections: "collections/index",
  testing: "testing/index",
  vitest: "testing/vitest",
  jest: "testing/jest",
  bench: "bench/index",
  http: "http/index",
  container: "container/index",
  redis: "redis/index",
  sanitizer: "sanitizer/index",
};

/** The entries that have nothing for a user to import, by their file in dist/. */
export const HIDDEN_ENTRIES = {
  "sanitizer-register": "sanitizer/register",
  "sanitizer-runtime": "sanitizer/runtime",
  "sanitizer-checks": "sanitizer/runtime/checks",
};
