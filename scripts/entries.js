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
};
