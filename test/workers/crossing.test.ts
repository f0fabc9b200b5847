import { deepStrictEqual } from "node:assert";
import { arenaAllocator, heapAllocator, inlinePool, processPool, workerPool } from "allokit";
import { afterAll, describe, expect, test } from "vitest";
import { anyValues } from "../fixtures/any-values.ts";
import { scaled, throwForeign, throwWithHandles } from "../fixtures/life.js";
import { bufferBytes, echo, raise, scratch, useLastAllocator } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";

describe.each([
  ["workerPool", workerPool({ threads: 1 })],
  ["processPool", processPool({ processes: 1 })],
  ["inlinePool", inlinePool()],
])("%s", (_name, pool) => {
  afterAll(() => pool.dispose());

  test("any value arrives as structuredClone would give it", async () => {
    const values = anyValues(1500);
    const edges = [
      { a: -0 },
      [Number.NaN],
      [undefined],
      Object.assign([1], { extra: 2 }),
      Object.assign(new Array(2), { 0: "a hole", and: "a key" }),
      ["", "\0ÿ", "Ā", "\ud800", 2 ** 31, -(2 ** 31), { "": undefined, ключ: null, 7: false }],
      Object.setPrototypeOf([1, 2], null),
      Object.setPrototypeOf([1, 2], { keys: () => [] }),
      // More short strings than are cached.
      ...range(300).map((n) => ({ [`k${n}`]: `v${n}` })),
      { toJSON: 1, constructor: 2 },
      JSON.parse('{"__proto__":{"a":1}}'),
      new (class Point {
        x = 1;
        toJSON() {
          return 2;
        }
      })(),
      ...range(12).flatMap((extra) => [
        // Around the end of a slot.
        "é".repeat(502 + extra),
        `${"a".repeat(extra)}${"🙂".repeat(124)}`,
        ["a".repeat(490 + extra), 0.5],
        range(250 + extra).map(() => true),
        range(8).map(() => "é".repeat(510 + extra)),
        [new Uint8Array(4136 + extra).fill(extra), extra],
      ]),
    ];
    const inputs = [...values, ...edges];
    deepStrictEqual(
      await Promise.all(inputs.map((value) => pool.run(echo, value))),
      inputs.map((value) => structuredClone(value)),
    );
  });

  test("so does a table of any values, whatever the shapes of its rows", async () => {
    const values = anyValues(400);
    const rows = (make) => range(100).map(make);
    const [twice, block] = [{ n: 1 }, new Uint8Array(4)];
    const tables = [
      ...values.map((value) => rows((id) => ({ id, value: id === 70 ? value : -0 }))),
      rows((id) => ({ [`k${id % 7}`]: [id, undefined, Number.NaN, 2n], 3: null, at: new Date(id) })),
      rows((id) => (id === 99 ? JSON.parse('{"__proto__":1}') : { id })),
      rows((id) => Object.assign(new Array(2), id === 99 ? { 0: 1, key: 2 } : [1, 2])),
      Object.assign(
        rows((id) => ({ id })),
        { extra: 1 },
      ),
    ];
    for (const table of tables) deepStrictEqual(await pool.run(echo, table), structuredClone(table));
    const shared = await pool.run(
      echo,
      rows(() => ({ twice })),
    );
    const blocks = await pool.run(
      echo,
      rows(() => ({ block, text: Buffer.from("ab") })),
    );
    expect([shared[0].twice === shared[99].twice, blocks[0].block === blocks[99].block]).toEqual([
      true,
      true,
    ]);
    expect([blocks[5].text.toString(), blocks[5].text.buffer.byteLength]).toEqual(["ab", 2]);
    expect(
      (
        await rejectionOf(
          pool.run(
            echo,
            rows((id) => ({ id, method() {} })),
          ),
        )
      ).name,
    ).toBe("DataCloneError");
  });

  test("a small block of any kind arrives as a clone would, and a detached one is refused", async () => {
    const bytes = Uint8Array.from(range(64));
    const types = [
      Int8Array,
      Uint8ClampedArray,
      Int16Array,
      Uint16Array,
      Int32Array,
      Uint32Array,
      Float32Array,
    ];
    for (const type of [...types, Float64Array, BigInt64Array, BigUint64Array, DataView]) {
      const { part } = await pool.run(echo, { odd: "x", part: new type(bytes.buffer, 8, 4) });
      deepStrictEqual(part, new type(bytes.buffer, 8, 4));
      expect(part.buffer.byteLength).toBe(part.byteLength);
    }
    const [asBytes, asWords] = await pool.run(echo, [bytes, new Int32Array(bytes.buffer)]);
    expect(asBytes.buffer).toBe(asWords.buffer);
    structuredClone(0, { transfer: [bytes.buffer] });
    expect((await rejectionOf(pool.run(echo, bytes))).name).toBe("DataCloneError");
  });

  test.each(["TypeError", "RangeError", "SyntaxError"])(
    "a %s of another realm keeps its class",
    async (name) => {
      const error = await rejectionOf(pool.run(throwForeign, name));
      expect([error.constructor, error.message]).toEqual([globalThis[name], "from afar"]);
    },
  );

  test("an error crosses whatever its properties hold", async () => {
    expect(await rejectionOf(pool.run(throwWithHandles))).toMatchObject({ name: "RangeError", kept: 1 });
  });

  test("a task that uses nothing gets no third argument", async () => {
    expect(await pool.run(scaled, 21)).toBe(42);
  });

  test("a property that a getter deletes does not arrive", async () => {
    const input = {
      get first() {
        return delete this.second;
      },
      second: 2,
    };
    expect(await pool.run(echo, input)).toStrictEqual({ first: true });
  });

  test("a value crosses although its size cannot be read", async () => {
    const input = [
      Object.setPrototypeOf(Object("text"), null),
      Object.assign(Object(1), { valueOf: undefined }),
      Object.create(Blob.prototype),
      Object.create(DOMException.prototype),
    ];
    deepStrictEqual(await pool.run(echo, input), [Object("text"), Object(1), {}, {}]);
  });

  test("an object that occurs twice is still one object, and a proxy is refused", async () => {
    const twice = { n: 1 };
    const [first, second] = await pool.run(echo, [twice, twice]);
    expect(first).toBe(second);
    const revoked = Proxy.revocable([], {});
    revoked.revoke();
    for (const inner of [new Proxy({}, {}), new Proxy([], {}), revoked.proxy])
      expect((await rejectionOf(pool.run(echo, { inner }))).name).toBe("DataCloneError");
  });

  test("a 16-byte block of a 64 MiB arena crosses as 16 bytes, as input and as result", async () => {
    const block = arenaAllocator(heapAllocator(), { chunkBytes: "64 MiB" }).alloc(Uint8Array, 16);
    expect(await pool.run(bufferBytes, { block })).toBe(16);
    const result = await pool.run(scratch, [
      ["alloc", 2 ** 26],
      ["realloc", 16, 0],
    ]);
    expect(result.block.buffer.byteLength).toBe(16);
  });

  test("blocks are narrowed in every kind of container, and the input is left as it was", async () => {
    const chunk = new ArrayBuffer(1024);
    const block = Buffer.from(chunk, 8, 4).fill(1);
    const input = {
      map: new Map([[block, [block]]]),
      set: new Set([block]),
      error: new TypeError("e", { cause: block }),
      instance: new (class {
        view = new DataView(chunk, 8, 2);
      })(),
      get fresh() {
        return { view: block.subarray(1) };
      },
    };
    input.self = input;
    const output = await pool.run(echo, input);
    const [[key, [value]]] = output.map;
    expect(key).toStrictEqual(Buffer.from([1, 1, 1, 1]));
    for (const same of [value, [...output.set][0], output.error.cause]) expect(same).toBe(key);
    expect([key, output.instance.view, output.fresh.view].map(({ buffer }) => buffer.byteLength)).toEqual([
      4, 2, 3,
    ]);
    expect([output.self === output, output.error.name, input.set.has(block)]).toEqual([
      true,
      "TypeError",
      true,
    ]);
  });

  test("large and transferred inputs arrive in order among small ones", async () => {
    const inputs = range(30).map((index) => new Uint8Array(index % 3 ? 8 : 400_000).fill(index));
    const outputs = await Promise.all(
      inputs.map((block, index) => pool.run(echo, block, { transfer: index % 2 ? [block.buffer] : [] })),
    );
    expect(outputs.map((block) => block.at(-1))).toEqual(range(30));
    expect(inputs.filter((block) => block.length === 0)).toHaveLength(15);
  });

  test("an error subclass arrives with all but its function, and with the task's stack", async () => {
    const error = await rejectionOf(pool.run(raise, "subclass"));
    expect(error).toBeInstanceOf(RangeError);
    expect({ ...error }).toEqual({ name: "QuotaError", code: "E_QUOTA" });
    expect([error.message, error.cause.message, error.cause.errno]).toEqual(["over", "root", 5]);
    expect(error.stack).toMatch(/raiseInWorker .*fixtures.tasks.js/);
  });

  test("anything else that is thrown arrives too", async () => {
    const thrown = (what) => rejectionOf(pool.run(raise, what));
    for (const value of [undefined, null, "text", { a: 1 }]) expect(await thrown(value)).toEqual(value);
    expect((await thrown("aggregate")).errors).toEqual([new TypeError("one"), 2]);
    expect(await thrown("function")).toMatchObject({ name: "DataCloneError", code: 25 });
    expect((await thrown("deep")).cause.cause.message).toBe("deep");
    const cycle = await thrown("cycle");
    expect(cycle.cause).toBe(cycle);
  });

  test.each([
    [
      true,
      [
        ["alloc", 6000],
        ["alloc", 4000],
      ],
    ],
    [
      false,
      [
        ["alloc", 6000],
        ["alloc", 4001],
      ],
    ],
    [true, [["alloc", 10_000], ["free"], ["alloc", 10_000]]],
    [
      true,
      [
        ["alloc", 1],
        ["alloc", 100],
        ["realloc", 9999, 1],
      ],
    ],
    [
      false,
      [
        ["alloc", 5000],
        ["alloc", 1],
        ["realloc", 5001, 0],
      ],
    ],
  ])("maxBytes counts what is handed out and not reclaimed: fits is %j for %j", async (fits, steps) => {
    const outcome = await pool.run(scratch, steps, { maxBytes: 10_000 }).catch((error) => error);
    expect(outcome.code).toBe(fits ? undefined : "ERR_OUT_OF_MEMORY");
  });

  test("a task's allocator is dead once the task is over", async () => {
    await pool.run(useLastAllocator);
    expect((await rejectionOf(pool.run(useLastAllocator))).code).toBe("ERR_DISPOSED");
  });
});
