import type { ByteWriter } from "allokit/collections";
import { type Decimal, readDecimal } from "./decimal.ts";

/** How to read a log. Columns are counted from 1. */
export interface Format {
  key: number;
  sum?: number;
  /** One ASCII character. By default it is a comma, and a log whose commas look decimal is refused. */
  delimiter?: string;
  /** Whether the first row that is not empty names the columns. */
  header?: boolean;
}

type OnBytes<T> = (bytes: Buffer, start: number, end: number) => T;

interface RowReader {
  /** Takes the next line, and returns whether it ends a row that counts. Empty rows and headers do not. */
  read: OnBytes<boolean>;
  /** Throws an error about a line, by default the current one. */
  fail(cause: string, line?: number): never;
  /** The line of a quote that is still open, or 0. */
  openLine: number;
  /** The number in the last row, if there is a column to add up. */
  amount: Decimal | undefined;
}

const [TAB, CR, SPACE, QUOTE] = [0x09, 0x0d, 0x20, 0x22];

/** The bound that `readLines` has for a line. Without it, a stray quote would take in the rest of the file. */
const MAX_ROW_BYTES = 16 * 1024 * 1024;

/** A comma that is neither inside a number nor before a space, as in prose. */
const DELIMITING_COMMA = /(?<!\d),(?! )|,(?![\d ])/;
const DECIMAL_COMMA_CELL = /(^|[;\t|])[ "]*[-+−]?\d[\d. \u00a0]*,\d+[ \u00a0"€%]*($|[;\t|])/;

/** Text for a message, cut short and with invisible characters escaped. */
function shown(text: string): string {
  return JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text).replaceAll("\ufeff", "<BOM>");
}

/** A file with no last line break makes one row of two, which share the cell in the middle. */
function hasBomInMiddle(line: string, delimiter: number): boolean {
  const cells = line.split(String.fromCharCode(delimiter));
  return cells[(cells.length - 1) / 2]?.includes("\ufeff") ?? false;
}

/**
 * Finds the key and the amount in each row. A key goes to `onKey` as soon as it is read, so no row is kept.
 * Only a key or an amount with doubled quotes or line breaks is copied, into `copy`.
 *
 * It reads:
 *
 * - UTF-8, with LF or CRLF and rows of at most 16 MiB. A quoted field may hold the delimiter, doubled quotes and
 *   line breaks.
 * - Rows of any width. With a header, any field past its last column must be empty.
 * - Joined files. A BOM at the start of a row is skipped, and so is a row that repeats the header exactly. A header
 *   of one column, or of several lines, is skipped again only after a BOM.
 * - A key as it is, with its spaces. A row of only delimiters, spaces or empty quotes is skipped, but a row of
 *   totals counts.
 * - A number with a sign, a decimal point and an exponent.
 *
 * It refuses:
 *
 * - A row that lacks the key or the sum, or is wider than the header, as after an unquoted `1,200`.
 * - A sum that is empty or not a number, such as `n/a` or `12,50`. Without a `delimiter`, also rows such as
 *   `Ann;12,50`.
 * - A quote that is left open, a CR outside quotes without an LF, and UTF-16.
 * - A joined file that starts inside a line or has another header, if its BOM or a bad sum shows that.
 *
 * It cannot see a stray delimiter in a log with no header, or one that pushes only empty fields past the header.
 */
export function rowReader(copy: ByteWriter, format: Format, onKey: OnBytes<void>): RowReader {
  const { key, sum = 0 } = format;
  const needed = Math.max(key, sum);
  const delimiter = (format.delimiter ?? ",").charCodeAt(0);
  const row: RowReader = { read, fail, openLine: 0, amount: undefined };
  let line = 0;
  let column = 0;
  let rowBytes = 0;
  /** The columns of the header, or else of the last row. */
  let width = needed;
  /** The header's first line, with a character for each byte. */
  let header = "";
  let isHeader = false;
  let canHeaderBeData = false;
  let isCommaInDoubt = format.delimiter === undefined;
  return row;

  function read(bytes: Buffer, start: number, end: number): boolean {
    // `readLines` refuses UTF-16 that has a BOM. Without one, its zero bytes give it away.
    if (++line === 1 && bytes.subarray(start, end).includes(0))
      fail("the file is UTF-16, or is not text; save it as UTF-8");
    const isFirstLine = row.openLine === 0;
    let first = start;
    // Files that were joined have a BOM each.
    while (
      isFirstLine &&
      first + 2 < end &&
      bytes[first] === 0xef &&
      bytes.readUInt16BE(first + 1) === 0xbbbf
    )
      first += 3;
    if (isFirstLine && isEmpty(bytes, first, end)) return false;
    if (isFirstLine) startRow(bytes, first, end, first > start);
    rowBytes += end - first + (isFirstLine ? 0 : 1);
    if (rowBytes > MAX_ROW_BYTES) fail("the row is longer than 16 MiB; is a quote left open?", row.openLine);
    let at = isFirstLine ? first : readQuoted(bytes, first, end) + 1;
    while (at <= end) at = readCell(bytes, at, end) + 1;
    if (row.openLine > 0) return false;

    if (column >= Math.max(3, 2 * width - 1) && hasBomInMiddle(bytes.toString("utf8", first, end), delimiter))
      fail("a BOM starts another file in this line; end each file with a line break");
    if (isHeader) canHeaderBeData = column === 1 || !isFirstLine;
    if (isHeader || !format.header) width = column;
    if (isHeader || column >= needed) return !isHeader;
    const has = column > 1 ? `${column} columns` : "1 column";
    const advice = column > 1 ? "" : otherDelimiter(bytes.toString("utf8", first, end));
    fail(`the row is too short: it has ${has}, and column ${needed} is needed${advice}`);
  }

  function startRow(bytes: Buffer, start: number, end: number, hasBom: boolean): void {
    column = rowBytes = 0;
    if (isCommaInDoubt) checkCommas(bytes.toString("utf8", start, end));
    if (!format.header) return;
    // Files that were joined have a header each. With a sum, one that differs fails as not a number.
    header ||= bytes.toString("latin1", start, end);
    const isSame = end - start === header.length && bytes.toString("latin1", start, end) === header;
    isHeader = isSame && (hasBom || !canHeaderBeData);
    if (hasBom && !isSame && sum === 0) fail("a BOM starts another file here, but not with the same header");
  }

  /** Returns where the cell's delimiter, or the end of the line, is. */
  function readCell(bytes: Buffer, start: number, end: number): number {
    column++;
    let at = afterSpaces(bytes, start, end);
    if (at < end && bytes[at] === QUOTE) return readQuoted(bytes, at + 1, end);
    for (; at < end && bytes[at] !== delimiter; at++) {
      if (bytes[at] === CR) fail("it has a CR with no LF after it; save the file with LF or CRLF endings");
    }
    takeCell(bytes, start, at);
    return at;
  }

  function readQuoted(bytes: Buffer, start: number, end: number): number {
    const isUsed = column === key || column === sum;
    let from = start;
    let at = start;
    for (; at < end; at++) {
      if (bytes[at] !== QUOTE) continue;
      if (at + 1 === end || bytes[at + 1] !== QUOTE) break;
      if (isUsed) copy.writeBytes(bytes, from, at);
      from = ++at;
    }
    if (isUsed && (at === end || from > start || row.openLine > 0)) copy.writeBytes(bytes, from, at);
    if (at === end) {
      if (isUsed) copy.writeUtf8(bytes.at(end) === CR ? "\r\n" : "\n");
      row.openLine ||= line;
      return end;
    }
    const next = afterSpaces(bytes, at + 1, end);
    if (next < end && bytes[next] !== delimiter) {
      const rest = shown(bytes.toString("utf8", next, end));
      if (row.openLine > 0) fail(`a quote is left open, or ${rest} follows it on line ${line}`, row.openLine);
      fail(`a closing quote is followed by ${rest}; check --delimiter, and double a quote inside quotes`);
    }
    if (copy.length === 0) takeCell(bytes, start, at);
    else takeCell(Buffer.from(copy.items.buffer, copy.items.byteOffset, copy.length), 0, copy.length);
    copy.clear();
    row.openLine = 0;
    return next;
  }

  function takeCell(bytes: Buffer, start: number, end: number): void {
    if (isHeader) return;
    if (format.header && column > width && (row.openLine > 0 || !isEmpty(bytes, start, end))) {
      const advice = otherDelimiter(header) || "; put quotes around a cell that has the delimiter";
      fail(`the row is wider than the header, which ends at column ${width}${advice}`);
    }
    if (column === key) onKey(bytes, start, end);
    if (column !== sum) return;
    row.amount = readDecimal(bytes, start, end);
    if (row.amount !== undefined) return;
    const text = bytes.toString("utf8", start, end);
    let advice = "; write it like -1234.5, with no unit, decimal comma or thousands separator";
    if (line === 1 && !/\d/.test(text)) advice = "; if this row names the columns, pass --header";
    if (column === 1 && /[;\t|]/.test(text)) advice = otherDelimiter(text) || advice;
    fail(`the sum in column ${column} is not a number: ${shown(text)}${advice}`);
  }

  function afterSpaces(bytes: Buffer, start: number, end: number): number {
    let at = start;
    while (at < end && bytes[at] === SPACE && delimiter !== SPACE) at++;
    return at;
  }

  /** A spreadsheet saves an empty row as a line of delimiters, with or without empty quotes between them. */
  function isEmpty(bytes: Buffer, start: number, end: number): boolean {
    for (let at = start; at < end; at++) {
      const byte = bytes[at];
      if (byte === QUOTE && bytes.at(at + 1) === QUOTE && bytes.at(at + 2) !== QUOTE) at++;
      else if (byte !== delimiter && byte !== SPACE && byte !== TAB) return false;
    }
    return true;
  }

  /** Cut at its comma, `Ann;12,50` would pass as a key and a number. One row that is not like it ends the doubt. */
  function checkCommas(text: string): void {
    const advice = otherDelimiter(text);
    isCommaInDoubt = advice !== "" && !DELIMITING_COMMA.test(text);
    if (isCommaInDoubt && DECIMAL_COMMA_CELL.test(text))
      fail(`${shown(text)} seems to have a decimal comma${advice}, or --delimiter , if it has not`);
  }

  function otherDelimiter(text: string): string {
    const other = [...";\t|,"].find((mark) => mark.charCodeAt(0) !== delimiter && text.includes(mark));
    return other ? `; try --delimiter '${other.replace("\t", "\\t")}'` : "";
  }

  function fail(cause: string, at = line): never {
    throw new Error(`line ${at}: ${cause}`);
  }
}
