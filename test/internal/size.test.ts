import { formatBytes, parseBytes } from "allokit";
import { expect, test } from "vitest";

test.each([
  [0, 0],
  ["4096", 4096],
  ["64 KiB", 65_536],
  ["64kib", 65_536],
  ["1.5mb", 1_500_000],
  [" 512 B ", 512],
  ["1 KB", 1000],
  ["2 GiB", 2 ** 31],
  [".5 MiB", 524_288],
  ["4.35 kB", 4350],
  ["4.1 KiB", 4198],
  ["12 bytes", 12],
  ["8\u00a0MiB", 8 * 2 ** 20],
  ["1 TB", 1e12],
])("%j is %d bytes", (size, bytes) => {
  expect(parseBytes(size)).toBe(bytes);
});

test.each([
  ["64k", /write "64 KiB" \(powers of 1024\) or "64 kB"/],
  ["2Gi", /"2 GiB"/],
  ["1,5 MB", /point for decimals/],
  ["", /a number and a unit/],
  ["MB", /a number and a unit/],
  ["-1 kB", /a number and a unit/],
  ["1e3", /a number and a unit/],
  ["1.5", /no fraction/],
  ["99999 TiB", /whole number/],
  [-1, /whole number/],
  [1.5, /whole number/],
  [Number.NaN, /whole number/],
])("%j is refused with advice", (size, advice) => {
  expect(() => parseBytes(size)).toThrow(RangeError);
  expect(() => parseBytes(size)).toThrow(advice);
});

test("a size that is neither number nor string is a TypeError", () => {
  expect(() => parseBytes(null)).toThrow(TypeError);
});

test.each([
  [0, "0 B"],
  [1023, "1023 B"],
  [4096, "4 KiB"],
  [4200, "4.1 KiB"],
  [1020 * 1024, "1020 KiB"],
  [2 ** 20 - 1, "1 MiB"],
  [-2048, "-2 KiB"],
])("%d bytes are written %s", (bytes, text) => {
  expect(formatBytes(bytes)).toBe(text);
});
