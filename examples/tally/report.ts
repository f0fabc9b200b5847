import type { Allocator, Channel } from "allokit";
import { ByteWriter } from "allokit/collections";
import { decimalAt } from "./decimal.ts";
import type { Totals } from "./tally.ts";

const PIECE_BYTES = 64 * 1024;
const [TAB, LF] = [0x09, 0x0a];

/** A control character in a key is escaped, so that it can neither add a column nor command a terminal. */
function writeKey(output: ByteWriter, key: Uint8Array): void {
  let from = 0;
  for (let at = 0; at < key.length; at++) {
    const byte = key[at] as number;
    if (byte >= 0x20 && byte !== 0x7f) continue;
    output.writeBytes(key, from, at);
    output.writeUtf8(byte === TAB ? "\\t" : `\\x${byte.toString(16).padStart(2, "0")}`);
    from = at + 1;
  }
  output.writeBytes(key, from, key.length);
}

function writeNumber(output: ByteWriter, number: number): void {
  output.writeUint8(TAB);
  output.writeUtf8(String(number));
}

/** Sends the key, count and sum of the first `top` entries, a line each. A piece is valid until its send settles. */
export async function report(
  allocator: Allocator,
  send: Channel<Uint8Array>,
  totals: Totals,
  { top = Infinity, hasSums }: { top?: number; hasSums: boolean },
): Promise<void> {
  using output = new ByteWriter(allocator);
  const { columns } = totals;
  const lines = Math.min(top, totals.size);
  for (let index = 0; index < lines; index++) {
    writeKey(output, totals.keyBytesAt(index));
    writeNumber(output, columns.count[index] as number);
    if (hasSums) writeNumber(output, decimalAt(columns, index));
    output.writeUint8(LF);
    if (output.length < PIECE_BYTES && index + 1 < lines) continue;
    await send(output.items);
    output.clear();
  }
}
