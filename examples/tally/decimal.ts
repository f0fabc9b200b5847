/** The number `units / 10 ** places`. While `units` is a whole number below 2^53, sums of these are exact. */
export type Decimal = { units: number; places: number };

/** Many decimals, as two columns. */
export type Decimals = { readonly units: Float64Array; readonly places: Uint8Array };

const [PLUS, MINUS, POINT, ZERO] = [0x2b, 0x2d, 0x2e, 0x30];

/** Every number of this many digits fits a float exactly. */
const EXACT_DIGITS = 15;

/** On Node 20, `10 ** n` takes as long as the rest of a line of the report. */
const POWERS = Float64Array.from({ length: EXACT_DIGITS + 1 }, (_, places) => 10 ** places);

const NUMBER = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;

/** Reads a sign, digits and a point without making a string. */
function readPlain(bytes: Buffer, start: number, end: number): Decimal | undefined {
  if (start === end) return undefined;
  const first = bytes[start] === MINUS || bytes[start] === PLUS ? start + 1 : start;
  let units = 0;
  let point = -1;
  for (let at = first; at < end; at++) {
    const byte = bytes[at] as number;
    if (byte >= ZERO && byte <= ZERO + 9) units = units * 10 + (byte - ZERO);
    else if (byte === POINT && point < 0) point = at;
    else return undefined;
  }
  const digits = end - first - (point < 0 ? 0 : 1);
  if (digits < 1 || digits > EXACT_DIGITS) return undefined;
  return { units: bytes[start] === MINUS ? -units : units, places: point < 0 ? 0 : end - point - 1 };
}

/** The number from `start` to `end`, if it is one. Spaces may surround it. */
export function readDecimal(bytes: Buffer, start: number, end: number): Decimal | undefined {
  const plain = readPlain(bytes, start, end);
  if (plain !== undefined) return plain;
  const text = bytes.toString("utf8", start, end).trim().replace(/^−/, "-");
  if (!NUMBER.test(text)) return undefined;
  return readPlain(Buffer.from(text), 0, text.length) ?? { units: Number(text), places: 0 };
}

/** Adds `amount` to the decimal at `index`, and returns whether the sum is finite. */
export function addDecimal({ units, places }: Decimals, index: number, amount: Decimal): boolean {
  const shift = amount.places - (places[index] as number);
  const scale = POWERS[Math.abs(shift)] as number;
  const sum = units[index] as number;
  units[index] = shift > 0 ? sum * scale + amount.units : sum + amount.units * scale;
  if (shift > 0) places[index] = amount.places;
  return Number.isFinite(units[index]);
}

/** The decimal at `index` as a number. One that is no longer exact is rounded to 15 significant digits. */
export function decimalAt({ units, places }: Decimals, index: number): number {
  const value = (units[index] as number) / (POWERS[places[index] as number] as number);
  return Number.isSafeInteger(units[index]) ? value : Number(value.toPrecision(EXACT_DIGITS));
}
