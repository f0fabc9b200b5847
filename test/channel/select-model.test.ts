import { createRequire } from "node:module";
import * as library from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";
import { nextTurn } from "../helpers.ts";

const copies = [library, createRequire(import.meta.url)("../../dist/index.cjs")];
const CLOSED = "ERR_CHANNEL_CLOSED";
const microtasks = () => new Promise((resolve) => process.nextTick(resolve));

/**
 * Queues as plain arrays. Every call is a list of cases, each `{ queue, message }`, where a receive has no
 * message. Calls that wait stand in one line, and are searched from its front.
 */
function model(settings, actual) {
  const queues = settings.map((each) => ({ ...each, buffer: [], dropped: [], closed: false }));
  const [waiting, outcomes] = [[], {}];
  const settle = (call, outcome) => {
    if (waiting.includes(call)) waiting.splice(waiting.indexOf(call), 1);
    outcomes[call.id] = outcome;
  };
  const firstWaiting = (queue, sends) => {
    const matches = waiting
      .flatMap((call) => call.cases.map((each, index) => ({ ...each, call, index })))
      .filter(
        (each) => !queues[queue].closed && each.queue === queue && (each.message !== undefined) === sends,
      );
    // Which of the first call's matching cases is chosen is the select's own business.
    return (
      matches.find(({ call, index }) => call === matches[0].call && index === actual[call.id]?.index) ??
      matches[0]
    );
  };
  const isReady = ({ queue, message }) => {
    const { buffer, capacity, whenFull, closed } = queues[queue];
    if (message === undefined) return buffer.length > 0 || firstWaiting(queue, true) !== undefined;
    const hasRoom = buffer.length < capacity || (whenFull === "drop-oldest" && capacity > 0);
    return !closed && (hasRoom || firstWaiting(queue, false) !== undefined);
  };
  const perform = ({ queue, message }) => {
    const { buffer, capacity, dropped } = queues[queue];
    const partner = firstWaiting(queue, message === undefined);
    if (partner) settle(partner.call, { index: partner.index, value: message });
    if (message === undefined) {
      if (partner) buffer.push(partner.message);
      return buffer.shift();
    }
    if (!partner && buffer.push(message) > capacity) dropped.push(buffer.shift());
    return undefined;
  };
  const endClosed = () => {
    for (const call of [...waiting])
      if (call.cases.every(({ queue }) => queues[queue].closed)) settle(call, CLOSED);
  };
  return { queues, waiting, outcomes, settle, isReady, perform, endClosed };
}

async function agrees(settings, steps) {
  const [outcomes, controllers] = [{}, []];
  const expected = model(settings, outcomes);
  const dropped = settings.map(() => []);
  const queues = settings.map(({ copy, ...options }, index) =>
    copies[copy].queueChannel({ ...options, onDrop: (message) => dropped[index].push(message) }),
  );
  for (const [id, { action, parts, copy, back }] of steps.entries()) {
    const { signal } = controllers[controllers.push(new AbortController()) - 1];
    const cases = parts.map(([queue, sends], index) => ({
      queue,
      message: sends ? `${id}.${index}` : undefined,
    }));
    const [first] = cases;
    const queue = queues[first.queue];
    const note = (outcome) => Object.assign(outcomes, { [id]: outcome.code ?? outcome });
    const start = async (promise, call) => {
      promise.then(note, note);
      const ready = call.cases.filter(expected.isReady);
      if (ready.length === 0) return expected.waiting.push(call) && expected.endClosed();
      // Which of the ready cases it picks is its own business.
      const { index } = await promise;
      await microtasks();
      expect(ready).toContain(call.cases[index]);
      expected.settle(call, { index, value: expected.perform(call.cases[index]) });
    };

    if (action === "select") {
      const { select, sending } = copies[copy];
      const real = cases.map((each) =>
        each.message ? sending(queues[each.queue], each.message) : queues[each.queue],
      );
      await start(select(real, { signal }), { id, cases });
    } else if (action === "plain" && (!first.message || settings[first.queue].whenFull === "wait")) {
      const promise = first.message ? queue(first.message, { signal }) : queue.receive({ signal });
      await start(
        promise.then((value) => ({ index: 0, value })),
        { id, cases: [first] },
      );
    } else if (action === "try") {
      const attempt = () => (first.message ? queue.trySend(first.message) : queue.tryReceive());
      if (expected.isReady(first)) {
        const result = attempt();
        await microtasks();
        const value = expected.perform(first);
        expect(result).toEqual(first.message ? true : { value });
      } else if (expected.queues[first.queue].closed) expect(attempt).toThrow(/is closed/);
      else expect(attempt()).toBe(first.message ? false : undefined);
    } else if (action === "abort") {
      controllers[id - back]?.abort("aborted");
      const call = expected.waiting.find((each) => each.id === id - back);
      if (call) expected.settle(call, "aborted");
    } else if (action === "close") {
      queue.close();
      expected.queues[first.queue].closed = true;
      expected.endClosed();
    }
    expect(queues.map((each) => each.size())).toEqual(expected.queues.map(({ buffer }) => buffer.length));
  }
  await nextTurn();
  expect([outcomes, dropped]).toEqual([expected.outcomes, expected.queues.map((each) => each.dropped)]);
}

test("random selects, tries, aborts and closes on two copies' queues behave as plain arrays do", async () => {
  expect(copies[0].select).not.toBe(copies[1].select);
  const whenFull = fc.constantFrom("wait", "wait", "wait", "reject", "drop-oldest", "drop-newest");
  const setting = fc.record({ capacity: fc.constantFrom(0, 0, 1, 2), whenFull, copy: fc.nat(1) });
  const weights = Object.entries({ select: 14, plain: 8, try: 8, abort: 4, close: 1 });
  const step = fc.record({
    action: fc.oneof(...weights.map(([name, weight]) => ({ arbitrary: fc.constant(name), weight }))),
    parts: fc.array(fc.tuple(fc.nat(2), fc.boolean()), { minLength: 1, maxLength: 4 }),
    copy: fc.nat(1),
    back: fc.nat(4),
  });
  const steps = fc.array(step, { maxLength: 40, size: "max" });
  await fc.assert(fc.asyncProperty(fc.tuple(setting, setting, setting), steps, agrees), {
    seed: 1,
    numRuns: 1000,
  });
});
