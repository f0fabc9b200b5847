// Each kind of fault, in each place.
import { HashMap } from "allokit/collections";
import { sanitize } from "allokit/sanitizer";
import { testingAllocator } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { thrownBy } from "../helpers.ts";
import { READ_PLACES, WHOLE_PLACES, WRITE_PLACES } from "./places.ts";
import { faultOf, runSanitized } from "./run.ts";

const OVERFLOW = { overflow: true };

/** A live `Buffer` of four bytes, and the function that frees it. */
function block() {
  const allocator = testingAllocator();
  const a = allocator.alloc(Buffer, 4);
  return { a, free: () => allocator.free(a) };
}

describe.each([
  ["Read of", READ_PLACES],
  ["Write to", WRITE_PLACES],
])("%s an element", (action, places) => {
  test.each(places)("%s", async (place) => {
    for (const options of [{}, OVERFLOW]) {
      await runSanitized(place, { ...block(), i: 3 }, options);
      for (const i of [4, -1, 0.5, Number.NaN, 2 ** 32]) {
        expect(await faultOf(`\n${place}\n`, { a: new Int16Array(4), i }, options)).toMatchObject({
          headline: `${action} index ${i} of an Int16Array is out of bounds: it has 4 elements`,
          line: 2,
        });
      }
      // The first call leaves the view in the cache.
      const twice = `const use = async () => {\n${place}\n}; const first = use(); free(); await Promise.all([first, use()]);`;
      const variables = { ...block(), i: 3 };
      expect(await faultOf(twice, variables, options)).toMatchObject({
        headline: `${action} index 3 of a Buffer that was freed`,
        line: 2,
      });
      expect([...variables.a]).toEqual([0xdd, 0xdd, 0xdd, 0xdd]);
    }
  });
});

test.each(WHOLE_PLACES)("a freed block in %s", async (place) => {
  await runSanitized(place, block());
  expect(await faultOf(`free();\n${place}\n`, block())).toMatchObject({
    headline: expect.stringContaining("a Buffer that was freed"),
    line: 2,
  });
});

test.each([
  "a.subarray(1)",
  "a.subarray(1).subarray(1)",
  "a.slice(1)",
  "new Uint16Array(a.buffer, a.byteOffset, 1)",
  "new Uint8Array(a.buffer, a.byteOffset)",
  "Buffer.from(a.buffer, a.byteOffset + 1, 2)",
])("the view %s ends with its block", async (view) => {
  expect((await faultOf(`const v = ${view}; v.length; free();\nv[0];`, block())).line).toBe(2);
});

test("a fault inside a compiler's helper is named at the line that called it", async () => {
  const source = "function __spreadArray(to, from) { to[0] = from[0]; }\nfree();\n__spreadArray([], a);";
  expect((await faultOf(source, block())).line).toBe(3);
});

test("a DataView ends with its block", async () => {
  const source =
    "const v = new DataView(a.buffer, a.byteOffset, 4); v.setUint8(0, 1); free(); v.getUint8(0);";
  expect((await faultOf(source, block())).headline).toBe("Call of getUint8 on a DataView that was freed");
});

test.each([
  "a[(free(), 0)];",
  "a[(free(), 0)]++;",
  "a[0] = (free(), 1);",
  "a[0] += (free(), 1);",
  "a[0] ||= (free(), 1);",
  "a[0] = await Promise.resolve().then(free);",
  "[a[0]] = (function* () { free(); yield 1; })();",
  "a.fill((free(), 1));",
  "Buffer.alloc(4).set(a, (free(), 0));",
  "let n = 0; for (const x of a) if (n++ === 0) free();",
  "let n = 0; for (const x of a.entries()) if (n++ === 0) free();",
  "a.forEach((x, n) => n === 0 && free());",
])("a block that ends in the middle of %s", async (place) => {
  expect((await faultOf(place, block())).headline).toContain("that was freed");
});

test.each([
  "column[map.getOrPut(99)]++",
  "column[0] = map.getOrPut(99)",
  "map.columns.value[map.getOrPut(99)]++",
])("a map that grows in the middle of %s", async (statement) => {
  const map = new HashMap(testingAllocator(), Int32Array, Uint32Array);
  while (map.size === 0 || map.size < map.capacity) map.set(map.size, 0);
  const { message } = await faultOf(`const column = map.columns.value;\n${statement}`, { map });
  expect(message).toMatch(
    /Uint32Array that was freed\n {2}at .*case\.js:2.*\n {2}allocated at .*faults\.test/,
  );
  expect(message).toMatch(/freed when a HashMap grew, at .*case\.js:2/);
});

test.each([
  "a[9] === undefined",
  "undefined !== a[9]",
  "a[9] == null",
  "a?.[9] === void 0",
  "typeof a[9]",
  "let x; (x = a[9]) !== undefined",
  "a.at(9)",
  "9 in a",
  "delete a[9]",
  "a[-0]",
  'const key = "length"; a[key]',
  "a[Symbol.iterator]()",
  "[][9]; ''[9]; ({})[9]; new DataView(a.buffer)[9]",
  "free(); a.length; a.byteOffset; a === a; new Set().has(a); [a].includes(a)",
  "for (const [n] of a.entries()) if (n === 3) free();",
  "\n// allokit-ignore\nfor (let n = 0; n < 9; n++) {\n  a[n] = 999;\n}",
  "free();\n/* allokit-ignore: it looks at the fill */\n\n// More words.\n[...a];",
])("%j is no fault", async (source) => {
  await expect(runSanitized(source, block(), OVERFLOW)).resolves.toBeUndefined();
});

test("the ignore comment ends with its statement, and a fault says how to use it", async () => {
  const { line, message } = await faultOf("\n// allokit-ignore\na[8];\na[9];", block());
  expect(line).toBe(4);
  expect(message).toContain("use .at(index), or put // allokit-ignore above the statement");
});

test("a view that was emptied has no elements, even at a place that has just used it", async () => {
  const source = "for (const n of [0, 1]) { a[0] = 1; structuredClone(a, { transfer: [a.buffer] }); }";
  expect((await faultOf(source, { a: new Uint8Array(4) })).headline).toContain("it has 0 elements");
});

describe("overflow", () => {
  test.each(WRITE_PLACES)("in %s", async (place) => {
    const source = place.replace(/(=|\[|await|x:) ?1\b(?=[\])}; ])/g, (text) =>
      /[+-]=/.test(place) ? text : text.replace("1", "256"),
    );
    const a = Uint8Array.of(255);
    expect(await faultOf(source, { a, i: 0 }, OVERFLOW)).toMatchObject({
      headline: "Write of 256 to index 0 of a Uint8Array overflows: it holds 0 to 255",
    });
    expect(a[0]).toBe(255);
    await runSanitized(source, { a, i: 0 });
    expect(a[0]).toBe(0);
  });

  test.each([
    [Int8Array, -128, 127],
    [Uint8Array, 0, 255],
    [Int16Array, -32_768, 32_767],
    [Uint16Array, 0, 65_535],
    [Int32Array, -(2 ** 31), 2 ** 31 - 1],
    [Uint32Array, 0, 2 ** 32 - 1],
    [BigInt64Array, -(2n ** 63n), 2n ** 63n - 1n],
    [BigUint64Array, 0n, 2n ** 64n - 1n],
  ])("at both ends of a %o", async (Type, least, most) => {
    const variables = { a: new Type(1), least, most };
    await runSanitized("a[0] = least; a[0]++; a[0]--; a[0] = most; a[0]--; a[0]++;", variables, OVERFLOW);
    for (const source of ["a[0] = most; a[0]++", "a[0] = least; --a[0]", "a[0] = most; a[0] *= most"])
      expect((await faultOf(source, variables, OVERFLOW)).headline).toContain(`it holds ${least} to ${most}`);
  });

  test("at a place that stores into a wide array and then a narrow one", async () => {
    const source = "for (const a of [wide, wide, narrow]) a[0] = 300;";
    const variables = { wide: new Uint16Array(1), narrow: new Uint8Array(1) };
    expect((await faultOf(source, variables, OVERFLOW)).headline).toContain("Uint8Array");
  });

  test("is not a clamped value, a fraction or a float", async () => {
    const arrays = [new Uint8ClampedArray(1), new Uint8Array(2), new Float32Array(1)];
    const source = "arrays[0][0] = 300; arrays[1][0] = 1.5; arrays[1][1] = NaN; arrays[2][0] = 2 ** 200;";
    await runSanitized(source, { arrays }, OVERFLOW);
    expect(arrays.flatMap((array) => [...array])).toEqual([255, 1, 0, Infinity]);
  });
});

test.each([
  ["let x: number = 1;", "src/a.ts:1:6"],
  ['import "a";\n\nexport const = 1;', "src/a.ts:3:14"],
])("%j cannot be parsed, and the error names the file", (code, place) => {
  const error = thrownBy(() => sanitize(code, "src/a.ts"));
  expect([error.name, error.message]).toEqual(["SyntaxError", expect.stringContaining(place)]);
});
