// One leak and one false alarm. retention.slow.test.ts has every case.
import { checkRetention } from "allokit/testing";
import { expect, test } from "vitest";
import { leaky, tidy } from "../fixtures/retention.js";

test("a function that keeps a Buffer is named, and one that keeps nothing passes", {
  timeout: 120_000,
}, async () => {
  const keep = leaky["a Buffer"]();
  await expect(checkRetention(keep)).rejects.toThrow(
    `allocated in ${keep.name} (test/fixtures/retention.js:`,
  );
  await expect(checkRetention(tidy.JSON())).resolves.toBeUndefined();
});
