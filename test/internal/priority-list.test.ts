import fc from "fast-check";
import { expect, test } from "vitest";
import { Gate } from "../../src/internal/calls/gate.ts";
import { PriorityList } from "../../src/internal/priority-list.ts";
import { deferred, range } from "../helpers.ts";

test("under random adds and removals, the order is that of a sorted array", () => {
  const priority = fc.oneof(fc.constantFrom(undefined, 0, -0, 0.5), fc.integer({ min: -6, max: 6 }));
  const step = fc.tuple(fc.constantFrom("push", "push", "unshift", "remove", "shift"), priority, fc.nat());
  const agrees = (steps) => {
    const list = new PriorityList();
    const model = [];
    for (const [id, [action, priority, pick]] of steps.entries()) {
      if (action === "shift") expect(list.shift()).toBe(model.shift());
      else if (action === "remove")
        for (const item of model.splice(pick % model.length, 1)) list.remove(item);
      else {
        const item = { id, priority };
        list[action](item);
        model[action](item);
      }
      model.sort((a, b) => (b.priority ?? 0) - (a.priority ?? 0));
      const ids = (items) => `${items.length}: ${Array.from(items, (item) => item.id)}`;
      expect(ids(list)).toBe(ids(model));
    }
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 60, size: "max" }), agrees), { seed: 1, numRuns: 300 });
});

// A linear step would time out here, and an unbalanced tree would overflow the stack.
test.each([
  ["rising", (index) => index],
  ["falling", (index) => -index],
  ["scattered", (index) => (index * 7919) % 200_003],
])("200,000 %s priorities come out in order", (_, priorityAt) => {
  const list = new PriorityList();
  const items = range(200_000).map((index) => ({ priority: priorityAt(index) }));
  for (const item of items) list.push(item);
  for (let index = 0; index < items.length; index += 2) list.remove(items[index]);
  const kept = items.filter((_, index) => index % 2 === 1).sort((a, b) => b.priority - a.priority);
  expect(kept.every((item) => list.shift() === item)).toBe(true);
  expect(list.length).toBe(0);
});

test("a gate starts its waiting calls by priority, and interrupts none", async () => {
  const gate = new Gate({ noun: "task", concurrency: 1 });
  const [started, running] = [[], deferred()];
  const calls = Object.entries({ a: -1, b: 0, c: -1, d: 2, e: undefined, f: 2 }).map(([name, priority]) =>
    gate.admit(undefined, 0, () => started.push(name) && running.promise, priority),
  );
  running.resolve();
  await Promise.all(calls);
  expect(started.join("")).toBe("adfbec");
});
