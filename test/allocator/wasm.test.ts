import { cappedAllocator, encodeUtf8, trackingAllocator, wasmAllocator } from "allokit";
import { failingAllocator } from "allokit/testing";
import { expect, test } from "vitest";
import { sqlite } from "../fixtures/sqlite.js";
import { range, thrownBy } from "../helpers.ts";

/** sql.js's heap, with the set of its live pointers. A wrong free throws. */
async function watched() {
  const { SQL, heap } = await sqlite();
  const pointers = new Set();
  const wasm = wasmAllocator({
    memory: heap.memory,
    malloc(bytes) {
      const pointer = heap.malloc(bytes);
      if (pointer !== 0) pointers.add(pointer);
      return pointer;
    },
    free(pointer) {
      expect(pointers.delete(pointer)).toBe(true);
      heap.free(pointer);
    },
  });
  const grow = () =>
    new SQL.Database().run(`select zeroblob(${heap.memory.buffer.byteLength}) || ''`).close();
  return { SQL, wasm, pointers, grow, memory: heap.memory };
}

/** A heap of one page whose `malloc` returns each of `pointers` in turn. */
function scripted(pointers, options) {
  const calls = [];
  const wasm = wasmAllocator({
    memory: new WebAssembly.Memory({ initial: 1 }),
    malloc: (bytes) => calls.push(`malloc ${bytes}`) && pointers.shift(),
    free: (pointer) => calls.push(`free ${pointer}`),
    ...options,
  });
  return { wasm, calls };
}

test("the module reads a block at its address, and view reaches it, after the module's own growth", async () => {
  const { SQL, wasm, grow, pointers } = await watched();
  const block = encodeUtf8(wasm, "héllo\0");
  const address = wasm.addressOf(block);
  expect(address).toBe(block.byteOffset);
  grow();
  expect([block.length, wasm.addressOf(block)]).toEqual([0, address]);
  wasm.view(block)[0] = 0x48;
  expect(SQL.UTF8ToString(address)).toBe("Héllo");
  wasm.free(block);
  expect(pointers.size).toBe(0);
});

test("realloc and free take emptied blocks through tracking, capped and failing wrappers", async () => {
  const { wasm, grow, pointers } = await watched();
  const cap = cappedAllocator(failingAllocator(wasm, { failAt: 4 }), { maxBytes: 1000 });
  using memory = trackingAllocator(cap);
  const [a, b, c] = range(3).map(() => memory.alloc(Int32Array, 3, { alignment: 64 }).fill(7));
  grow();
  const grown = memory.realloc(a, 4, { alignment: 64 });
  const shrunk = memory.realloc(b, 2);
  expect([grown, shrunk, grown.byteOffset % 64]).toEqual([Int32Array.of(7, 7, 7, 0), Int32Array.of(7, 7), 0]);
  expect(() => memory.realloc(c, 4)).toThrow(/on purpose/);
  expect([wasm.view(c), cap.stats().liveBytes]).toEqual([Int32Array.of(7, 7, 7), 36]);
  for (const block of [grown, shrunk, c]) memory.free(block);
  expect([pointers.size, cap.stats().liveBytes]).toEqual([0, 0]);
});

test("a realloc that itself grows the memory keeps the contents", async () => {
  const { wasm, memory } = await watched();
  const block = wasm.alloc(Buffer, 3).fill("abc");
  const grown = wasm.realloc(block, memory.buffer.byteLength);
  expect([block.length, grown.toString("latin1", 0, 4)]).toEqual([0, "abc\0"]);
});

test("a freed block, or a view of a live one, is refused before and after growth", async () => {
  const { wasm, grow, pointers } = await watched();
  const [freed, live] = [wasm.alloc(Uint8Array, 8), wasm.alloc(Uint8Array, 8)];
  wasm.free(freed);
  const wrongs = [freed, wasm.view(live)];
  for (const between of [grow, () => {}]) {
    for (const method of ["free", "addressOf", "view"]) {
      for (const wrong of wrongs) expect(thrownBy(() => wasm[method](wrong)).code).toBe("ERR_INVALID_FREE");
    }
    between();
  }
  expect(pointers.size).toBe(1);
});

test("a null from malloc, and a size that it would wrap, are out of memory", async () => {
  const { wasm, pointers } = await watched();
  expect(() => wasm.alloc(Uint8Array, 2 ** 32 - 100)).toThrow(/malloc returned null/);
  for (const [length, alignment] of [
    [2 ** 32, 1],
    [2 ** 32 + 8, 1],
    [2 ** 32 - 8, 64],
  ]) {
    const error = thrownBy(() => wasm.alloc(Uint8Array, length, { alignment }));
    expect([error.code, error.message]).toEqual(["ERR_OUT_OF_MEMORY", expect.stringMatching(/under 4 GiB/)]);
  }
  expect(pointers.size).toBe(0);
});

test("a block of length 0 is the null pointer, and never reaches the module", () => {
  const { wasm, calls } = scripted([]);
  const block = wasm.alloc(Float32Array, 0);
  expect([wasm.addressOf(block), wasm.view(block)]).toEqual([0, new Float32Array(0)]);
  wasm.free(block);
  expect(calls).toEqual([]);
});

test("a heap that aligns badly gets padding, and its own pointer back", () => {
  const { wasm, calls } = scripted([12, 20]);
  const block = wasm.alloc(Float64Array, 1);
  expect(wasm.addressOf(block)).toBe(24);
  wasm.free(block);
  expect(calls).toEqual(["malloc 8", "free 12", "malloc 15", "free 20"]);
});

test("a full heap can still shrink a block", () => {
  const { wasm, calls } = scripted([8, 0]);
  const shrunk = wasm.realloc(wasm.alloc(Uint8Array, 8).fill(3), 2);
  expect(wasm.view(shrunk)).toEqual(Uint8Array.of(3, 3));
  wasm.free(shrunk);
  expect(calls.at(-1)).toBe("free 8");
});

test("an address from 2 GiB on may come as a negative number", () => {
  const buffer = new ArrayBuffer(2 ** 31 + 16);
  const { wasm } = scripted([8 - 2 ** 31], { memory: () => buffer });
  expect(wasm.addressOf(wasm.alloc(Uint8Array, 8))).toBe(2 ** 31 + 8);
});

test("a stale buffer, a bad address and bad options are named, and nothing stays allocated", () => {
  const memory = new WebAssembly.Memory({ initial: 1 });
  const { buffer } = memory;
  const { wasm, calls } = scripted([8, undefined], { memory: () => buffer });
  memory.grow(1);
  expect(() => wasm.alloc(Uint8Array, 1)).toThrow(/fetch the buffer anew/);
  expect(calls).toEqual(["malloc 1", "free 8"]);
  expect(() => wasm.alloc(Uint8Array, 1)).toThrow(/malloc must return a 32-bit address, got undefined/);
  for (const wrong of [undefined, memory.buffer, new Uint8Array(memory.buffer)]) {
    expect(() => scripted([], { memory: wrong })).toThrow(/memory must be a WebAssembly.Memory/);
  }
  expect(() => scripted([], { free: undefined })).toThrow(/free must be a function/);
  expect(() => wasmAllocator()).toThrow(/malloc must be a function/);
});
