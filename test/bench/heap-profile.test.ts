import { runInThisContext } from "node:vm";
import { charge, heapAllocator, trackingAllocator } from "allokit";
import { heapProfile } from "allokit/bench";
import { testingAllocator, testingPool } from "allokit/testing";
import fc from "fast-check";
import { expect, test } from "vitest";
import { here, range } from "../helpers.ts";

const flatten = (node) => [node, ...node.children.flatMap(flatten)];
const totalOf = (node) => flatten(node).reduce((sum, { selfSize }) => sum + selfSize, 0);

test("live blocks are summed by stack, callers above callees", () => {
  const memory = trackingAllocator(heapAllocator(), { stacks: true });
  const decode = (bytes) => memory.alloc(Uint8Array, bytes) && here();
  const header = () => decode(10);
  const body = () => decode(1000);
  const [line] = [header, body, body].map((step) => step());
  memory.free(memory.alloc(Uint8Array, 5));
  const { head, samples } = JSON.parse(JSON.stringify(heapProfile(memory)));
  const nodes = flatten(head);
  const named = (name) => nodes.filter(({ callFrame }) => callFrame.functionName === name);
  expect([totalOf(head), totalOf(named("body")[0]), named("body")[0].selfSize]).toEqual([2010, 2000, 0]);
  expect(named("body")[0].children[0].callFrame).toMatchObject({
    functionName: "decode",
    url: expect.stringMatching(/heap-profile.test.ts$/),
    lineNumber: Number(line.split(":")[1]) - 1,
  });
  expect(samples.map(({ size, nodeId }) => [size, nodeId])).toEqual(
    named("decode").map(({ selfSize, id }) => [selfSize, id]),
  );
  expect(new Set(nodes.map(({ id }) => id)).size).toBe(nodes.length);
});

test("blocks without a stack stand together, so the total is exact", () => {
  const memory = trackingAllocator(heapAllocator(), { stacks: { every: 10 } });
  for (const _ of range(100)) memory.alloc(Uint8Array, 1);
  const { head } = heapProfile(memory);
  expect([totalOf(head), head.children.at(-1)]).toMatchObject([
    100,
    { selfSize: 90, callFrame: { functionName: expect.stringMatching(/no stack/) } },
  ]);
});

test("anything but a tracking allocator is refused", () => {
  for (const wrong of [undefined, heapAllocator(), testingPool()])
    expect(() => heapProfile(wrong)).toThrow(/must be a tracking allocator/);
});

const sizesByName = ({ head }) => {
  const sizes = {};
  for (const { callFrame, selfSize } of flatten(head))
    if (selfSize > 0) sizes[callFrame.functionName] = (sizes[callFrame.functionName] ?? 0) + selfSize;
  return sizes;
};

test("the profile at the peak has blocks that were freed or resized since, and none that came later", () => {
  const memory = testingAllocator();
  const header = () => memory.alloc(Uint8Array, 10);
  const pixels = () => memory.alloc(Uint8Array, 1000);
  const texture = () => charge(memory, 500);
  const trailer = () => memory.alloc(Uint8Array, 7);
  const [first, second, third] = [header(), pixels(), texture()];
  third.dispose();
  memory.realloc(first, 20);
  memory.free(memory.realloc(second, 1));
  trailer();
  expect(sizesByName(heapProfile(memory, { at: "peak" }))).toEqual({
    header: 10,
    pixels: 1000,
    texture: 500,
  });
  expect(sizesByName(heapProfile(memory, { at: "now" }))).toEqual({ header: 20, trailer: 7 });
});

test.each([true, { every: 3 }, false])(
  "with stacks %j, the profile at the peak is the one that was taken at that moment",
  (stacks) => {
    const step = fc.tuple(fc.constantFrom("small", "large", "realloc", "free"), fc.nat(9), fc.nat(50));
    const property = fc.property(fc.array(step, { maxLength: 25, size: "max" }), (steps) => {
      const memory = trackingAllocator(heapAllocator(), { stacks });
      const live = [];
      const actions = {
        small: (_, size) => live.push(memory.alloc(Uint8Array, size)),
        large: (_, size) => live.push(memory.alloc(Uint32Array, size)),
        realloc: (index, size) => live[index] && live.splice(index, 1, memory.realloc(live[index], size + 1)),
        free: (index) => live[index] && memory.free(live.splice(index, 1)[0]),
      };
      let expected = {};
      for (const [action, pick, size] of steps) {
        const { peakBytes } = memory.stats();
        actions[action](pick % live.length, size);
        if (memory.stats().peakBytes > peakBytes) expected = sizesByName(heapProfile(memory));
      }
      expect(sizesByName(heapProfile(memory, { at: "peak" }))).toEqual(expected);
    });
    fc.assert(property, { seed: 22, numRuns: 40 });
  },
);

test("an unknown option or moment is refused, and so is the peak of a tracker that has not recorded it", () => {
  const memory = testingAllocator();
  expect(() => heapProfile(memory, { when: "peak" })).toThrow(/no option "when"/);
  expect(() => heapProfile(memory, { at: "end" })).toThrow(/"now" or "peak"/);
  expect(() => heapProfile({ alloc() {}, leaks: () => [] }, { at: "peak" })).toThrow(
    /does not record its peak/,
  );
});

test.each(["plain", "a (b)", "1) c", "d (e"])(
  "in a folder named %j, a function keeps its name and its file",
  (folder) => {
    const names = ["GET /users (v2)", "GET (/users) (v2)", "f (g (h)) i", "sad :(", "at x:1:2"];
    const filename = `/app/${folder}/routes.js`;
    // A stray ")" in the path leaves no way to tell where a name with parentheses ends.
    for (const name of folder === "1) c" ? ["handler"] : names) {
      const memory = trackingAllocator(heapAllocator(), { stacks: true });
      const source = `({ ${JSON.stringify(name)}: (memory) => memory.alloc(Uint8Array, 8) })`;
      const [handler] = Object.values(runInThisContext(source, { filename }));
      handler(memory);
      expect(flatten(heapProfile(memory).head).at(-1).callFrame).toMatchObject({
        functionName: name,
        url: filename,
        lineNumber: 0,
      });
      expect(() => memory.dispose()).toThrow(`allocated at ${name} (${filename}:1:`);
    }
  },
);
