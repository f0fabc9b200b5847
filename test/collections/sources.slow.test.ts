import { cappedAllocator, readAll } from "allokit";
import { readLines } from "allokit/collections";
import { test } from "allokit/vitest";
import { expect } from "vitest";
import { deferred, rejectionOf } from "../helpers.ts";

test("a refusal arrives even if the source's cleanup never ends", async ({ allocator }) => {
  async function* source() {
    try {
      yield "too much";
    } finally {
      await deferred().promise;
    }
  }
  const memory = cappedAllocator(allocator, { maxBytes: 4 });
  const reads = [readAll(memory, source()), readLines(memory, source(), () => {})];
  expect(await Promise.all(reads.map(rejectionOf))).toMatchObject(
    Array(2).fill({ code: "ERR_OUT_OF_MEMORY" }),
  );
});
