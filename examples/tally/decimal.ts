/** The number `units / 10 ** places`. While `units` is a whole number below 2^53, sums of these are exact. */
export interface Decimal {
  units: number;
  places: number;
}

/** Many decimals, as two columns. */
export interface DecimalColumns {
  readonly units: Float64Array;
  readonly places: Uint8Array;
}

const [PLUS, MINUS, POINT, ZERO] = [0x2b, 0x2d, 0x2e, 0x30];

/** Every number of this many digits fits a float exactly. */
const EXACT_DIGITS = 15;

const NUMBER = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;

/** Reads a sign, digits and a point without making a string. Returns false for anything else. */
function readPlain(bytes: Buffer, start: number, end: number, result: Decimal): boolean {
  const isNegative = bytes[start] === MINUS;
  const first = isNegative || bytes[start] === PLUS ? start + 1 : start;
  let units = 0;
  let point = -1;
  for (let at = first; at < end; at++) {
    const byte = bytes[at] as number;
    if (byte >= ZERO && byte <= ZERO + 9) units = units * 10 + (byte - ZERO);
    else if (byte === POINT && point < 0) point = at;
    else return false;
  }
  const digits = end - first - (point < 0 ? 0 : 1);
  result.units = isNegative ? -units : units;
  result.places = point < 0 ? 0 : end - point - 1;
  return digits > 0 && digits <= EXACT_DIGITS;
}

/** Reads the number from `start` to `end` into `result`, and returns whether it is one. Spaces may surround it. */
export function readDecimal(bytes: Buffer, start: number, end: number, result: Decimal): boolean {
  if (readPlain(bytes, start, end, result)) return true;
  const text = bytes.toString("utf8", start, end).trim().replace(/^−/, "-");
  if (!NUMBER.test(text)) return false;
  const trimmed = Buffer.from(text);
  if (!readPlain(trimmed, 0, trimmed.length, result))
    Object.assign(result, { units: Number(text), places: 0 });
  return true;
}

/** Adds `amount` to the decimal at `index`, and returns whether the sum is finite. */
export function addDecimal({ units, places }: DecimalColumns, index: number, amount: Decimal): boolean {
  const shift = amount.places - (places[index] as number);
  const sum = units[index] as number;
  if (shift === 0) units[index] = sum + amount.units;
  else if (shift < 0) units[index] = sum + amount.units * 10 ** -shift;
  else {
    units[index] = sum * 10 ** shift + amount.units;
    places[index] = amount.places;
  }
  return Number.isFinite(units[index]);
}

/** The decimal at `index` as a number. One that is no longer exact is rounded to 15 significant digits. */
export function decimalAt({ units, places }: DecimalColumns, index: number): number {
  const value = (units[index] as number) / 10 ** (places[index] as number);
  return Number.isSafeInteger(units[index]) ? value : Number(value.toPrecision(EXACT_DIGITS));
}
