import { getEventListeners } from "node:events";
import { createReadStream } from "node:fs";
import { PassThrough, Readable } from "node:stream";
import { cappedAllocator } from "allokit";
import { readLines } from "allokit/collections";
import { checkAllAllocationFailures, checkOnlyInjected } from "allokit/testing";
import { test } from "allokit/vitest";
import fc from "fast-check";
import { expect, vi } from "vitest";
import { deferred, nextTurn, rejectionOf } from "../helpers.ts";
import { ALLOCATORS } from "./allocators.ts";

/** Yields the text in pieces of one reused buffer, as a careful reader does. */
async function* cut(text, pieceBytes) {
  const bytes = Buffer.from(text);
  const piece = new Uint8Array(pieceBytes);
  for (let at = 0; at < bytes.length; at += pieceBytes) yield piece.subarray(0, bytes.copy(piece, 0, at));
}

async function linesOf(allocator, source, options) {
  const lines = [];
  await readLines(
    allocator,
    source,
    (bytes, start, end) => lines.push(bytes.toString("utf8", start, end)),
    options,
  );
  return lines;
}

test("any text, cut anywhere, gives the lines that split gives", async ({ allocator }) => {
  const text = fc.string({ unit: fc.constantFrom("\n", "\r\n", "\r", "\ufeff", "a", "é"), maxLength: 12 });
  const drive = async (text, pieceBytes) => {
    const expected = text.replace(/^\ufeff/, "").split(/\r?\n/);
    if (expected.at(-1) === "") expected.pop();
    expect(await linesOf(allocator, cut(text, pieceBytes))).toEqual(expected);
  };
  await fc.assert(fc.asyncProperty(text, fc.integer({ min: 1, max: 9 }), drive), { seed: 1, numRuns: 300 });
});

test("it reads Node streams, web streams and strings, and allocates only for a line that spans chunks", async ({
  allocator,
}) => {
  const web = new Blob(["a\nb\n"]).stream();
  expect(await linesOf(allocator, web)).toEqual(["a", "b"]);
  expect(await linesOf(allocator, Readable.from(["é\r\n", "", Buffer.from("\nb\n")]))).toEqual([
    "é",
    "",
    "b",
  ]);
  expect([web.locked, allocator.stats().allocations]).toEqual([false, 0]);
  expect((await linesOf(allocator, createReadStream(import.meta.filename, { highWaterMark: 7 })))[1]).toMatch(
    /"node:fs";$/,
  );
});

test.for(ALLOCATORS)("long lines are joined in the %s allocator", async ([, create]) => {
  const lines = ["x".repeat(1000), "y".repeat(3000)];
  expect(await linesOf(create(), cut(lines.join("\n"), 100))).toEqual(lines);
});

test("it waits for a promise of onLine, and the line stays valid until then", async ({ allocator }) => {
  const events = [];
  await readLines(allocator, cut("ab\ncd\n\nef", 4), async (bytes, start, end) => {
    events.push("<");
    await nextTurn();
    events.push(bytes.toString("utf8", start, end), ">");
  });
  expect(events.join("")).toBe("<ab><cd><><ef>");
});

test.for([1, 3, 100])(
  "a line over maxLineBytes is an error with its number, in pieces of %d",
  async (pieceBytes, { allocator }) => {
    const read = (text) => linesOf(allocator, cut(text, pieceBytes), { maxLineBytes: 4 });
    expect(await read("\ufeffabcd\r\nabcd")).toEqual(["abcd", "abcd"]);
    for (const ending of ["", "\n", "fghijklmnop"]) {
      expect(await rejectionOf(read(`a\n\nabcde${ending}`))).toEqual(
        new RangeError("readLines: line 3 is longer than maxLineBytes (4 B)"),
      );
    }
  },
);

test("an endless line stops at 16 MiB, or at the cap, and the stream is destroyed", async ({ allocator }) => {
  const piece = Buffer.alloc(1 << 20, "x");
  const streams = [0, 1].map(
    () =>
      new Readable({
        read() {
          this.push(piece);
        },
      }),
  );
  await expect(linesOf(ALLOCATORS[0][1](), streams[0])).rejects.toThrow(
    "line 1 is longer than maxLineBytes (16 MiB)",
  );
  const capped = cappedAllocator(allocator, { maxBytes: 100 });
  expect((await rejectionOf(linesOf(capped, streams[1]))).code).toBe("ERR_OUT_OF_MEMORY");
  expect(streams.map(({ destroyed }) => destroyed)).toEqual([true, true]);
});

test("a failure of onLine or of the source comes through, and nothing is held", async ({ allocator }) => {
  const cancel = vi.fn();
  const web = new ReadableStream({ pull: (to) => to.enqueue("a\nb"), cancel });
  await expect(readLines(allocator, web, () => Promise.reject(new Error("mine")))).rejects.toThrow("mine");
  expect(cancel).toHaveBeenCalledOnce();
  await expect(linesOf(allocator, createReadStream(`${import.meta.filename}.missing`))).rejects.toThrow(
    "ENOENT",
  );
  await expect(linesOf(allocator, Readable.from(["a", {}]))).rejects.toThrow("bytes or strings");
  const chunk = new Uint8Array(Buffer.from("a\nb\nc"));
  const transfer = () => void structuredClone(0, { transfer: [chunk.buffer] });
  await expect(readLines(allocator, Readable.from([chunk]), transfer)).rejects.toThrow("was emptied");
});

test("an abort ends the wait for a stalled source, and closes it", async ({ allocator }) => {
  const cancel = vi.fn();
  const node = new PassThrough();
  node.write("a\nb");
  async function* stalled() {
    yield "a\nb";
    await deferred().promise;
  }
  for (const source of [node, new ReadableStream({ start: (to) => to.enqueue("a\nb"), cancel }), stalled()]) {
    const controller = new AbortController();
    const abortSoon = () => void setImmediate(() => controller.abort("stop"));
    expect(await rejectionOf(readLines(allocator, source, abortSoon, { signal: controller.signal }))).toBe(
      "stop",
    );
    expect(getEventListeners(controller.signal, "abort")).toEqual([]);
  }
  expect([node.destroyed, cancel.mock.calls.length]).toEqual([true, 1]);
});

test("no line is passed on after an abort", async ({ allocator }) => {
  const controller = new AbortController();
  const { signal } = controller;
  const onLine = vi.fn(() => controller.abort("stop"));
  const missing = createReadStream(`${import.meta.filename}.missing`);
  const closed = new Promise((resolve) => missing.on("close", resolve));
  expect(await rejectionOf(readLines(allocator, Readable.from(["a\nb\n"]), onLine, { signal }))).toBe("stop");
  expect(await rejectionOf(readLines(allocator, missing, onLine, { signal }))).toBe("stop");
  await closed;
  expect(onLine).toHaveBeenCalledOnce();
});

test.for([1, 2, 100])(
  "a UTF-16 BOM is refused before any line or limit, in pieces of %d",
  async (pieceBytes, { allocator }) => {
    const onLine = vi.fn();
    for (const text of ["", "tea\r\njam\r\n", "far longer than the limit"]) {
      const bytes = Buffer.from(`\ufeff${text}`, "utf16le");
      for (const source of [cut(bytes, pieceBytes), cut(Buffer.from(bytes).swap16(), pieceBytes)]) {
        const error = await rejectionOf(readLines(allocator, source, onLine, { maxLineBytes: 12 }));
        expect(String(error)).toMatch(/^TypeError: readLines: line 1 starts with a UTF-16 BOM.*UTF-8$/);
      }
    }
    expect(onLine).not.toHaveBeenCalled();
    for (const hex of ["ff", "ff0afe", "ffff", "61fffe", "6161fffe", "0afffe", "00610062"]) {
      const lines = [];
      await readLines(allocator, cut(Buffer.from(hex, "hex"), pieceBytes), (bytes, start, end) =>
        lines.push(bytes.toString("hex", start, end)),
      );
      expect(lines).toEqual(hex.split("0a"));
    }
  },
);

test("UTF-16 that the source decodes is read as text", async ({ allocator }) => {
  const bytes = Buffer.from("\ufefftea\r\n😀\r\n", "utf16le");
  const node = Readable.from([bytes], { objectMode: false }).setEncoding("utf16le");
  const web = new Blob([Buffer.from(bytes).swap16()]).stream().pipeThrough(new TextDecoderStream("utf-16be"));
  for (const source of [node, web]) expect(await linesOf(allocator, source)).toEqual(["tea", "😀"]);
});

test("a bad argument is named", async ({ allocator }) => {
  const source = Readable.from([]);
  await expect(readLines(allocator, "file.txt", () => {})).rejects.toThrow(
    "source must be a Node or web stream",
  );
  await expect(readLines(allocator, source)).rejects.toThrow("onLine must be a function");
  await expect(linesOf(allocator, source, { maxBytes: 1 })).rejects.toThrow('no option "maxBytes"');
  await expect(linesOf(allocator, source, { maxLineBytes: "1k" })).rejects.toThrow("maxLineBytes");
});

test("it survives every allocation failure, and takes only what was injected", async () => {
  const pieces = Array(9).fill(Buffer.alloc(50, "x"));
  const read = async (allocator) =>
    expect(await linesOf(allocator, Readable.from([...pieces, "\n"]))).toHaveLength(1);
  await checkAllAllocationFailures(read);
  await checkOnlyInjected(({ allocator }) => read(allocator));
});
