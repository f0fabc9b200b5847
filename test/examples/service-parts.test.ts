import { Writable } from "node:stream";
import { cappedAllocator } from "allokit";
import { allocatorContract, checkAllFailures } from "allokit/testing";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { cipherBody } from "../../build/examples/service/cipher.js";
import { firstFitAllocator } from "../../build/examples/service/first-fit.js";
import { jsonLines } from "../../build/examples/service/json-lines.js";
import { rejectionOf, thrownBy } from "../helpers.ts";
import { bytesOf, MiB } from "./service-client.ts";

describe("firstFitAllocator", () => {
  const over = (bytes) => cappedAllocator(firstFitAllocator(new SharedArrayBuffer(bytes)), {});

  for (const { name, run } of allocatorContract(() => over(16 * MiB))) test(name, run);

  test("refuses when no gap is wide enough, and joins neighbouring gaps", () => {
    const allocator = over(256);
    const [a, b, c] = [64, 64, 64].map((length) => allocator.alloc(Uint8Array, length).fill(7));
    allocator.free(a);
    expect(thrownBy(() => allocator.alloc(Uint8Array, 65)).code).toBe("ERR_OUT_OF_MEMORY");
    expect(thrownBy(() => allocator.realloc(b, 129)).code).toBe("ERR_OUT_OF_MEMORY");
    allocator.free(c);
    expect([...allocator.realloc(b, 256)]).toEqual([...Array(64).fill(7), ...Array(192).fill(0)]);
  });

  test("no sequence of calls lets one block overwrite another", () => {
    const steps = fc.array(fc.tuple(fc.nat(5), fc.nat(600)), { maxLength: 60, size: "max" });
    const property = fc.property(steps, (calls) => {
      const allocator = over(8192);
      const slots = [];
      for (const [slot, length] of calls) {
        const old = slots[slot];
        const keptLength = Math.min(length, old?.length ?? 0);
        const block = old ? allocator.realloc(old, length) : allocator.alloc(Uint8Array, length);
        expect(block.every((byte, index) => byte === (index < keptLength ? slot + 1 : 0))).toBe(true);
        slots[slot] = length % 5 === 0 ? allocator.free(block) : block.fill(slot + 1);
        expect(slots.every((other, index) => !other?.some((byte) => byte !== index + 1))).toBe(true);
      }
    });
    fc.assert(property);
  });
});

test("cipherBody holds nothing after any failure", async () => {
  let results = 0;
  await checkAllFailures(async ({ allocator, pool, channel }) => {
    const body = (async function* () {
      yield* [bytesOf(100), bytesOf(1000)];
    })();
    allocator.free(await cipherBody({ allocator, pool, audit: channel }, { body, offset: 1 }));
    results++;
  });
  expect(results).toBeGreaterThan(0);
});

test("an audit log that stalls can be given up on, and buffers no more than its stream's mark", async () => {
  const stream = new Writable({ highWaterMark: 4, write() {} });
  const send = jsonLines(stream);
  const controller = new AbortController();
  const stalled = rejectionOf(send("a\nb", { signal: controller.signal }));
  controller.abort("gone");
  expect([await stalled, stream.writableLength]).toEqual(["gone", '"a\\nb"\n'.length]);
  expect((await rejectionOf(send("c"))).message).toMatch(/not being read/);
});
