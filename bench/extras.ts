/** By suite, the contenders that no figure in docs/performance.md needs. They run only when asked for. */
const EXTRAS: Record<string, RegExp> = {
  allocator: /^(a view alone|arena, as the global Buffer|100 thousand)$/,
  container: /^awilix$/,
  "free-list": /bare addresses|^30 thousand$/,
  png: /^pngjs$/,
  pool: /^(tinypool|one thread)$/,
  process: /^tinypool$/,
  queue: /^web stream$/,
  redis: /addBulk/,
};

/** Whether a contender is left out of a plain `npm run bench`. */
export function isExtra(suite: string, contender: string): boolean {
  return EXTRAS[suite]?.test(contender) ?? false;
}
