import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkIntact } from "../allocator/blocks/block.ts";
import { checkFunction, checkOptions, checkSignal, sizeLimit } from "../common/options.ts";
import { formatBytes, type Size } from "../common/size.ts";
import { isThenable } from "../internal/calls/calls.ts";
import { type ByteSource, checkSource, withChunks } from "./byte-source.ts";
import { ByteWriter } from "./byte-writer.ts";
import { asBuffer } from "./utf8.ts";

const LF = 0x0a;
const CR = 0x0d;
const BOM_BYTES = 3;

/** `indexOf` and `toString` of a `Buffer` give wrong answers for offsets from 2 GiB on. */
const MAX_PART_BYTES = 0x4000_0000;

/** The options of `readLines`. */
export interface ReadLinesOptions {
  /** The longest line, without its ending. A longer one is a `RangeError`. Default: 16 MiB. */
  maxLineBytes?: Size | undefined;
  /** Stops the reading, even while the source is stalled. A pending `onLine` is awaited first. */
  signal?: AbortSignal | undefined;
}

/** Gets one line: the bytes from `start` to `end`. In a browser, `bytes` is a plain `Uint8Array`. */
type OnLine = (bytes: Buffer, start: number, end: number) => unknown;

/** Cuts chunks into lines. It is synchronous, so that a line costs no promise unless `onLine` returns one. */
class LineSplitter {
  /** The start of a line that an earlier chunk did not finish. */
  readonly #carry: ByteWriter;
  readonly #onLine: OnLine;
  readonly #maxLineBytes: number;
  readonly #signal: AbortSignal | undefined;
  #lineNumber = 1;
  /** Where the next line starts in the current chunk. */
  #next = 0;

  constructor(carry: ByteWriter, onLine: OnLine, maxLineBytes: number, signal: AbortSignal | undefined) {
    this.#carry = carry;
    this.#onLine = onLine;
    this.#maxLineBytes = maxLineBytes;
    this.#signal = signal;
  }

  /** Passes on the lines that end in `chunk`. It returns a promise only if it has to wait. */
  push(chunk: Buffer): Promise<void> | undefined {
    if (chunk.length > MAX_PART_BYTES) return this.#pushInParts(chunk);
    if (this.#lineNumber === 1) this.#refuseUtf16(chunk);
    const pending = this.#split(chunk);
    return pending && this.#splitAfter(pending, chunk);
  }

  /** Cuts after a line's ending where it can, so that no line has to be copied. */
  async #pushInParts(chunk: Buffer): Promise<void> {
    for (let at = 0; at < chunk.length; ) {
      const most = chunk.subarray(at, at + MAX_PART_BYTES);
      const part = most.subarray(0, most.lastIndexOf(LF) + 1 || most.length);
      at += part.length;
      await this.push(part);
    }
  }

  /** In UTF-16 an LF is two bytes, so every line but the first would start in the middle of a character. */
  #refuseUtf16(chunk: Buffer): void {
    if (this.#carry.length > 1) return;
    const [first, second] = this.#carry.length === 0 ? chunk : [this.#carry.items[0], chunk[0]];
    if ((first === 0xff && second === 0xfe) || (first === 0xfe && second === 0xff))
      throw new TypeError("readLines: line 1 starts with a UTF-16 BOM. Save or convert the text as UTF-8");
  }

  async #splitAfter(first: PromiseLike<unknown>, chunk: Buffer): Promise<void> {
    for (let pending: typeof first | undefined = first; pending !== undefined; pending = this.#split(chunk))
      await pending;
  }

  /** Goes through `chunk`. If it returns a promise of `onLine`, wait for that and call it again. */
  #split(chunk: Buffer): PromiseLike<unknown> | undefined {
    for (;;) {
      checkIntact(chunk);
      const start = this.#next;
      const end = chunk.indexOf(LF, start);
      this.#next = end + 1;
      if (end < 0) {
        this.#keep(chunk, start, chunk.length);
        return undefined;
      }
      let result: unknown;
      if (this.#carry.length === 0) result = this.#emit(chunk, start, end, true);
      else {
        this.#keep(chunk, start, end);
        result = this.emitCarry(true);
      }
      if (isThenable(result)) return result;
    }
  }

  /** Passes on the line that spanned chunks, if there is one. */
  emitCarry(hasEnding: boolean): unknown {
    const line = asBuffer(this.#carry.items);
    this.#carry.clear();
    return this.#emit(line, 0, line.length, hasEnding);
  }

  #keep(chunk: Buffer, start: number, end: number): void {
    // A BOM and a CR do not count, and `#emit` makes the exact check.
    if (this.#carry.length + end - start > this.#maxLineBytes + BOM_BYTES + 1) throw this.#tooLong();
    if (end > start) this.#carry.writeBytes(chunk, start, end);
  }

  #emit(bytes: Buffer, from: number, to: number, hasEnding: boolean): unknown {
    const hasBom =
      this.#lineNumber === 1 && bytes[from] === 0xef && bytes[from + 1] === 0xbb && bytes[from + 2] === 0xbf;
    const start = hasBom ? from + BOM_BYTES : from;
    if (!hasEnding && start === to) return undefined;
    const end = hasEnding && to > start && bytes[to - 1] === CR ? to - 1 : to;
    if (end - start > this.#maxLineBytes) throw this.#tooLong();
    this.#signal?.throwIfAborted();
    this.#lineNumber++;
    const onLine = this.#onLine;
    return onLine(bytes, start, end);
  }

  #tooLong(): RangeError {
    const limit = formatBytes(this.#maxLineBytes);
    return new RangeError(`readLines: line ${this.#lineNumber} is longer than maxLineBytes (${limit})`);
  }
}

/**
 * Calls `onLine(bytes, start, end)` for each line of a Node or web stream, without making a string or a view
 * for it. The bytes are valid until `onLine` returns, or until the promise that it returns has settled.
 *
 * Lines end in LF or CRLF, the last one needs no ending, and a UTF-8 BOM is skipped. Only a line that spans
 * chunks takes memory from the allocator. After any failure the stream is destroyed, and nothing is held.
 *
 * A CR alone ends no line, and after a CRLF `bytes.at(end)` is the CR. `bytes` is a `Buffer`, or in a browser a
 * `Uint8Array`. Its text is not checked, so Latin-1 works, and UTF-16 without a BOM is not noticed.
 *
 * @example await readLines(allocator, createReadStream(path), (bytes, start, end) => seen.getOrPut(bytes, start, end));
 * @throws {RangeError} When a line is longer than `maxLineBytes`.
 * @throws {TypeError} When the source starts with a UTF-16 BOM.
 * @throws {OutOfMemoryError} When the allocator refuses the room for a line.
 */
export async function readLines(
  allocator: Allocator,
  source: ByteSource,
  onLine: OnLine,
  options?: ReadLinesOptions,
): Promise<void> {
  checkOptions("readLines", options, ["maxLineBytes", "signal"]);
  checkAllocator("readLines: allocator", allocator);
  checkSource("readLines: source", source);
  checkFunction("readLines: onLine", onLine);
  const { maxLineBytes = "16 MiB", signal } = options ?? {};
  checkSignal("readLines: signal", signal);
  const carry = new ByteWriter(allocator);
  const splitter = new LineSplitter(
    carry,
    onLine,
    sizeLimit("readLines: maxLineBytes", maxLineBytes),
    signal,
  );
  await withChunks("readLines", source, signal, async (forEach) => {
    try {
      await forEach((bytes) => {
        checkIntact(bytes);
        return splitter.push(asBuffer(bytes));
      });
      await splitter.emitCarry(false);
    } finally {
      carry.dispose();
    }
  });
}
