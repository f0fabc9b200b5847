/** The bits of the 16-bit float nearest to `value`. `DataView` can write one only from Node 24 on. */
export function float16Bits(value: number): number {
  if (Number.isNaN(value)) return 0x7e00;
  const sign = value < 0 || Object.is(value, -0) ? 0x8000 : 0;
  const size = Math.abs(value);
  if (size >= 65520) return sign | 0x7c00;
  // Subnormal numbers have the exponent of the smallest normal one, -14.
  const exponent = Math.max(0, 31 - Math.clz32(size * 2 ** 14)) - 14;
  // Adding 2^52 leaves no room for a fraction, and so rounds to the nearest whole number, with ties to even.
  const significand = size * 2 ** (10 - exponent) + 2 ** 52 - 2 ** 52;
  return sign | (((exponent + 14) << 10) + significand);
}
