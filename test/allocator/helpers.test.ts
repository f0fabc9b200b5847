import { existsSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { ArrayList, arenaAllocator, cappedAllocator, dupe, encodeUtf8, readAll, readFile } from "allokit";
import { checkAllAllocationFailures } from "allokit/testing";
import { test } from "allokit/vitest";
import { expect } from "vitest";
import { folderWith, range, rejectionOf, thrownBy } from "../helpers.ts";

function* pieces(totalBytes, pieceBytes) {
  for (let at = 0; at < totalBytes; at += pieceBytes)
    yield Buffer.alloc(Math.min(pieceBytes, totalBytes - at), 7);
}

test("an ArrayList appends, reads, writes, pops, iterates and clears", ({ allocator }) => {
  using list = new ArrayList(allocator, Int32Array);
  expect([allocator.stats().allocations, list.pop()]).toEqual([0, undefined]);
  for (const value of range(100)) list.append(value);
  list.appendSlice([7, 8]);
  list.set(0, -1);
  expect([list.pop(), list.length, list.get(100), list.items.length]).toEqual([8, 101, 7, 101]);
  expect([...list]).toEqual([-1, ...range(100).slice(1), 7]);
  for (const index of [-1, 101, 0.5]) expect(() => list.get(index)).toThrow(RangeError);
  expect(() => list.set(101, 0)).toThrow(RangeError);
  list.clear();
  expect([list.length, list.capacity]).toEqual([0, 128]);
});

test("an ArrayList can append its own items while it grows", ({ allocator }) => {
  using list = new ArrayList(allocator, BigInt64Array);
  list.append(5n);
  for (const _ of range(6)) list.appendSlice(list.items);
  expect([...list]).toEqual(new Array(64).fill(5n));
});

test("toOwnedSlice hands over exactly the items, and leaves the list usable", ({ allocator }) => {
  using list = new ArrayList(allocator, Uint8Array);
  allocator.free(list.toOwnedSlice());
  list.appendSlice([1, 2, 3]);
  const slice = list.toOwnedSlice();
  expect([slice, allocator.stats().liveBytes, list.length]).toEqual([Uint8Array.of(1, 2, 3), 3, 0]);
  allocator.free(slice);
  list.ensureCapacity(5);
  expect(allocator.stats().liveBytes).toBe(5);
});

test("an ArrayList can fill a cap exactly, and a refused append changes nothing", ({ allocator }) => {
  const list = new ArrayList(cappedAllocator(allocator, { maxBytes: 1000 }), Int32Array);
  for (const value of range(250)) list.append(value);
  expect(thrownBy(() => list.append(1)).code).toBe("ERR_OUT_OF_MEMORY");
  expect([...list]).toEqual(range(250));
  list.dispose();
  list.dispose();
  expect(thrownBy(() => list.append(1)).code).toBe("ERR_DISPOSED");
});

test("dupe copies into the same type, and encodeUtf8 takes exactly what it needs", ({ allocator }) => {
  const blocks = [
    dupe(allocator, Buffer.from("ab")),
    encodeUtf8(allocator, "é🙂\ud800"),
    encodeUtf8(allocator, ""),
  ];
  expect(blocks).toStrictEqual([Buffer.from("ab"), new TextEncoder().encode("é🙂\ud800"), new Uint8Array(0)]);
  expect(allocator.stats().totalBytes).toBe(11);
  for (const block of blocks) allocator.free(block);
});

test("readAll reads Node streams, web streams and strings into one Buffer", async ({ allocator }) => {
  for (const [stream, text] of [
    [Readable.from(["é", Buffer.from("b")]), "éb"],
    [new Blob(["web"]).stream(), "web"],
    [Readable.from([]), ""],
  ]) {
    const block = await readAll(allocator, stream);
    expect(block).toStrictEqual(Buffer.from(text));
    allocator.free(block);
  }
});

test("an endless stream is refused quickly and destroyed", async ({ allocator }) => {
  const memory = cappedAllocator(allocator, { maxBytes: "1 MiB" });
  const stream = Readable.from(pieces(Infinity, 65_536));
  expect((await rejectionOf(readAll(memory, stream))).code).toBe("ERR_OUT_OF_MEMORY");
  expect(stream.destroyed).toBe(true);
  const calls = [];
  const web = new ReadableStream({
    pull: (to) => void calls.push(to.enqueue(new Uint8Array(65_536))),
    cancel: () => void calls.push("cancel"),
  });
  await rejectionOf(readAll(memory, web));
  expect([calls.length < 20, calls.at(-1)]).toEqual([true, "cancel"]);
});

test.for([1000, 60_000, 65_536, 700_000])(
  "pieces of %d bytes fill a cap, through an arena too",
  async (pieceBytes, { allocator }) => {
    for (const maxBytes of ["1 MiB", 1_000_000]) {
      const cap = cappedAllocator(allocator, { maxBytes });
      cap.free(await readAll(cap, Readable.from(pieces(1e6, pieceBytes))));
      using arena = arenaAllocator(cap);
      const block = await readAll(arena, Readable.from(pieces(1e6, pieceBytes)));
      expect(block.equals(Buffer.alloc(1e6, 7))).toBe(true);
    }
  },
);

test("readAll holds nothing after the stream fails or yields what is not bytes", async ({ allocator }) => {
  async function* failing() {
    yield "some";
    throw new Error("reset");
  }
  await expect(readAll(allocator, failing())).rejects.toThrow("reset");
  await expect(readAll(allocator, Readable.from(["a", {}]))).rejects.toThrow(/bytes or strings/);
  await expect(readAll(allocator, "text")).rejects.toThrow(/must be a Node or web stream/);
});

test("readFile takes exactly the file's size, and holds nothing after a failure", async ({ allocator }) => {
  const folder = folderWith({ text: "hello", empty: "" });
  const block = await readFile(cappedAllocator(allocator, { maxBytes: 5 }), join(folder, "text"));
  expect([block, await readFile(allocator, join(folder, "empty"))]).toStrictEqual([
    Buffer.from("hello"),
    Buffer.alloc(0),
  ]);
  allocator.free(block);
  const codeOf = async (memory, path) => (await rejectionOf(readFile(memory, path))).code;
  expect(await codeOf(cappedAllocator(allocator, { maxBytes: 4 }), join(folder, "text"))).toBe(
    "ERR_OUT_OF_MEMORY",
  );
  expect(await codeOf(allocator, join(folder, "missing"))).toBe("ENOENT");
  expect(await codeOf(allocator, folder)).toBe("EISDIR");
});

test.skipIf(!existsSync("/proc/self/status"))(
  "readFile reads a file that does not know its size",
  async ({ allocator }) => {
    const block = await readFile(allocator, "/proc/self/status");
    expect(String(block)).toMatch(/^Name:/);
    allocator.free(block);
  },
);

test("the list and every helper survive every allocation failure", async () => {
  const path = join(folderWith({ text: "hello" }), "text");
  let trials = 0;
  await checkAllAllocationFailures(async (allocator) => {
    trials++;
    using list = new ArrayList(allocator, Int32Array);
    for (const value of range(40)) list.append(value);
    list.appendSlice(range(100));
    allocator.free(list.toOwnedSlice());
    allocator.free(dupe(allocator, Uint8Array.of(1)));
    allocator.free(encodeUtf8(allocator, "text"));
    allocator.free(await readFile(allocator, path));
    allocator.free(await readAll(allocator, Readable.from(pieces(300, 100))));
  });
  expect(trials).toBe(10 + 2);
});
