import type { Allocator } from "allokit";
import { ByteWriter } from "allokit/collections";
import { type Decimal, readDecimal } from "./decimal.ts";

/** How to read a log. Columns are counted from 1. */
export interface Format {
  key: number;
  sum?: number;
  /** One ASCII character. Default: a comma. */
  delimiter?: string;
  /** Whether the first row that is not empty names the columns. */
  header?: boolean;
}

const [TAB, CR, SPACE, QUOTE] = [0x09, 0x0d, 0x20, 0x22];
const COMMON_DELIMITERS = [",", ";", "\t", "|"];

/** A part of a line, cut short and with its control characters escaped. */
function quoted(bytes: Buffer, start: number, end: number): string {
  return JSON.stringify(
    bytes.toString("utf8", start, Math.min(end, start + 40)) + (end > start + 40 ? "…" : ""),
  );
}

/** Finds the key and the amount in each line of a delimited log, and makes no strings to do it. */
export class RowReader implements Disposable {
  /** The last row's key is the part of these bytes from `keyStart` to `keyEnd`. */
  keyBytes: Uint8Array = Buffer.alloc(0);
  keyStart = 0;
  keyEnd = 0;
  readonly amount: Decimal = { units: 0, places: 0 };
  readonly #keyColumn: number;
  /** 0 if there is none. */
  readonly #sumColumn: number;
  readonly #delimiter: number;
  /** Holds a key whose doubled quotes had to be undone. */
  readonly #unescaped: ByteWriter;
  #isHeaderNext: boolean;
  #lineNumber = 0;
  /** The content of the last field, without its quotes. */
  #fieldStart = 0;
  #fieldEnd = 0;
  #hasDoubledQuotes = false;

  constructor(allocator: Allocator, { key, sum = 0, delimiter = ",", header = false }: Format) {
    this.#keyColumn = key;
    this.#sumColumn = sum;
    this.#delimiter = delimiter.charCodeAt(0);
    this.#isHeaderNext = header;
    this.#unescaped = new ByteWriter(allocator);
  }

  /** Reads the next line. Returns false for an empty row and for the header. */
  read(bytes: Buffer, start: number, end: number): boolean {
    if (++this.#lineNumber === 1) this.#checkEncoding(bytes.subarray(start, end));
    let columns = 0;
    let sumStart = 0;
    let sumEnd = 0;
    // Every field is read, since a quote that is left open in any of them would spoil the next line.
    for (let at = start; at <= end; at++) {
      at = this.#readField(bytes, at, end);
      if (++columns === this.#keyColumn) this.#takeKey(bytes);
      if (columns === this.#sumColumn) {
        sumStart = this.#fieldStart;
        sumEnd = this.#fieldEnd;
      }
    }
    if (this.#isEmpty(bytes, start, end)) return false;
    if (this.#isHeaderNext) {
      this.#isHeaderNext = false;
      return false;
    }
    if (columns < this.#keyColumn || columns < this.#sumColumn)
      throw this.#tooShort(bytes.subarray(start, end), columns);
    if (this.#sumColumn === 0 || readDecimal(bytes, sumStart, sumEnd, this.amount)) return true;
    throw this.#notANumber(quoted(bytes, sumStart, sumEnd));
  }

  /** An error about the current line. */
  error(cause: string): Error {
    return new Error(`line ${this.#lineNumber}: ${cause}`);
  }

  [Symbol.dispose](): void {
    this.#unescaped.dispose();
  }

  /** Reads the field that starts at `start`, and returns where its delimiter, or the end of the line, is. */
  #readField(bytes: Buffer, start: number, end: number): number {
    const delimiter = this.#delimiter;
    // Most bytes are above both, and then take one comparison.
    const highest = Math.max(delimiter, CR);
    let at = this.#skipSpaces(bytes, start, end);
    if (at < end && bytes[at] === QUOTE) return this.#readQuoted(bytes, at + 1, end);
    for (; at < end; at++) {
      const byte = bytes[at] as number;
      if (byte > highest) continue;
      if (byte === delimiter) break;
      if (byte === CR)
        throw this.error("it has a CR with no LF after it; save the file with LF or CRLF line endings");
    }
    this.#fieldStart = start;
    this.#fieldEnd = at;
    this.#hasDoubledQuotes = false;
    return at;
  }

  #readQuoted(bytes: Buffer, start: number, end: number): number {
    this.#hasDoubledQuotes = false;
    let at = start;
    for (; ; at++) {
      if (at >= end)
        throw this.error("a quote is left open at the end of the line; a field cannot span lines");
      if (bytes[at] !== QUOTE) continue;
      if (at + 1 === end || bytes[at + 1] !== QUOTE) break;
      this.#hasDoubledQuotes = true;
      at++;
    }
    this.#fieldStart = start;
    this.#fieldEnd = at;
    const next = this.#skipSpaces(bytes, at + 1, end);
    if (next === end || bytes[next] === this.#delimiter) return next;
    const advice = 'check --delimiter, and write a quote inside quotes as ""';
    throw this.error(`a closing quote is followed by ${quoted(bytes, next, end)}; ${advice}`);
  }

  #skipSpaces(bytes: Buffer, start: number, end: number): number {
    let at = start;
    while (at < end && bytes[at] === SPACE && this.#delimiter !== SPACE) at++;
    return at;
  }

  #takeKey(bytes: Buffer): void {
    this.keyBytes = bytes;
    this.keyStart = this.#fieldStart;
    this.keyEnd = this.#fieldEnd;
    if (!this.#hasDoubledQuotes) return;
    const key = this.#unescaped;
    key.clear();
    for (let at = this.keyStart; at < this.keyEnd; at += bytes[at] === QUOTE ? 2 : 1)
      key.writeUint8(bytes[at] as number);
    this.keyBytes = key.items;
    this.keyStart = 0;
    this.keyEnd = key.length;
  }

  /** A spreadsheet saves an empty row as a line of delimiters, with or without empty quotes between them. */
  #isEmpty(bytes: Buffer, start: number, end: number): boolean {
    for (let at = start; at < end; at++) {
      const byte = bytes[at];
      if (byte === QUOTE && bytes[at + 1] === QUOTE && bytes[at + 2] !== QUOTE) at++;
      else if (byte !== this.#delimiter && byte !== SPACE && byte !== TAB) return false;
    }
    return true;
  }

  /** `readLines` refuses UTF-16 that has a BOM. Without one, its zero bytes give it away. */
  #checkEncoding(line: Buffer): void {
    if (line.includes(0)) throw this.error("the file is UTF-16, or is not text; save it as UTF-8");
  }

  #tooShort(line: Buffer, columns: number): Error {
    const other = COMMON_DELIMITERS.find(
      (text) => text.charCodeAt(0) !== this.#delimiter && line.includes(text),
    );
    const advice = columns === 1 && other ? `; try --delimiter '${other.replace("\t", "\\t")}'` : "";
    const needed = Math.max(this.#keyColumn, this.#sumColumn);
    const has = `${columns} ${columns === 1 ? "column" : "columns"}`;
    return this.error(`the row is too short: it has ${has}, and column ${needed} is needed${advice}`);
  }

  #notANumber(field: string): Error {
    const advice =
      this.#lineNumber === 1 && !/\d/.test(field)
        ? "if this row names the columns, pass --header"
        : "write it like -1234.5, with no unit and no thousands separator";
    return this.error(`the sum in column ${this.#sumColumn} is not a number: ${field}; ${advice}`);
  }
}
