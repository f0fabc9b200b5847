import { heapAllocator, trackingAllocator } from "allokit";
import { heapProfile } from "allokit/bench";
import { testingPool } from "allokit/testing";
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
