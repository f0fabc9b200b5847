import { getEventListeners } from "node:events";
import { queueChannel } from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";
import { nextTurn, range, rejectionOf } from "../helpers.ts";
import { drain } from "./transports.ts";

test("falsy values and arrays arrive as they were sent, by reference", async () => {
  const queue = queueChannel();
  const messages = [undefined, null, 0, "", false, ...range(40).map((index) => [index])];
  await queue("turns the ring");
  await queue.receive();
  for (const message of messages) await queue(message);
  expect(queue.size()).toBe(messages.length);
  for (const message of messages) expect(await queue.receive()).toBe(message);
});

test("a promise is awaited by receive() and passed on by iteration, and the queue keeps working", async () => {
  const queue = queueChannel();
  const [never, failed] = [new Promise(() => {}), Promise.reject("failed")];
  failed.catch(() => {});
  for (const message of [Promise.resolve(1), failed, never, never, "next"]) await queue(message);
  expect([await queue.receive(), await rejectionOf(queue.receive())]).toEqual([1, "failed"]);
  queue.receive();
  queue.close();
  const [promise, next] = await drain(queue);
  expect([promise === never, next]).toEqual([true, "next"]);
});

test("close rejects the waiting senders, and what was buffered still drains", async () => {
  const queue = queueChannel({ capacity: 1, name: "jobs" });
  await queue("buffered");
  const waiting = [queue("a"), queue("b")].map(rejectionOf);
  await queue[Symbol.asyncDispose]();
  expect(await drain(queue)).toEqual(["buffered"]);
  for (const error of await Promise.all([
    ...waiting,
    rejectionOf(queue("c")),
    rejectionOf(queue.receive()),
  ])) {
    expect(error).toMatchObject({ code: "ERR_CHANNEL_CLOSED", message: 'Queue "jobs" is closed' });
  }
});

test("after close(error), iteration drains and then throws it", async () => {
  const queue = queueChannel();
  const seen = [];
  const draining = rejectionOf(drain(queue, (message) => seen.push(message)));
  queue(1);
  queue(2);
  queue.close("broken");
  queue.close("ignored");
  expect([await draining, seen, (await rejectionOf(queue.receive())).cause]).toEqual([
    "broken",
    [1, 2],
    "broken",
  ]);
});

test.each([true, false])(
  "an abort just as the partner arrives delivers once or rejects (abort first: %j)",
  async (abortsFirst) => {
    for (const waiter of ["send", "receive"]) {
      const queue = queueChannel({ capacity: 0 });
      const controller = new AbortController();
      const { signal } = controller;
      const waiting = (waiter === "send" ? queue("m", { signal }) : queue.receive({ signal })).then(
        () => true,
        () => false,
      );
      if (abortsFirst) controller.abort();
      const partner = (waiter === "send" ? queue.receive() : queue("m")).then(
        () => true,
        () => false,
      );
      controller.abort();
      queue.close();
      expect([await waiting, await partner, getEventListeners(signal, "abort")]).toEqual([
        !abortsFirst,
        !abortsFirst,
        [],
      ]);
    }
  },
);

test("two next() calls are served in order, and leaving a loop loses nothing and closes nothing", async () => {
  const queue = queueChannel();
  const iterator = queue[Symbol.asyncIterator]();
  const steps = range(3).map(() => iterator.next());
  await queue("a");
  await queue("b");
  await iterator.return();
  for (const message of "cde") await queue(message);
  expect((await Promise.all([...steps, iterator.next()])).map(({ value }) => value)).toEqual([
    "a",
    "b",
    undefined,
    undefined,
  ]);
  for await (const message of queue) if (message === "c") break;
  await queue("f");
  expect([await queue.receive(), queue.size()]).toEqual(["d", 2]);
});

test("100,000 waiting senders are aborted in random order, and the rest keep theirs", async () => {
  const queue = queueChannel({ capacity: 0 });
  const controllers = range(100_000).map(() => new AbortController());
  const sends = controllers.map(({ signal }, index) => queue(index, { signal }).catch((reason) => reason));
  // A stride that shares no factor with the count visits every sender once.
  for (const step of range(100_000)) {
    const index = (step * 61_803) % 100_000;
    if (index % 25_000 !== 0) controllers[index].abort("aborted");
  }
  expect(await Promise.all(range(4).map(() => queue.receive()))).toEqual([0, 25_000, 50_000, 75_000]);
  expect((await Promise.all(sends)).filter((outcome) => outcome === "aborted")).toHaveLength(99_996);
});

test("a full queue that rejects says how full it is, and the default capacity is 1024", async () => {
  const queue = queueChannel({ whenFull: "reject", name: "jobs" });
  for (const index of range(1024)) await queue(index);
  expect(await rejectionOf(queue(0))).toMatchObject({
    code: "ERR_BUDGET_EXCEEDED",
    budget: "jobs",
    limit: 1024,
    used: 1024,
  });
});

test("if onDrop throws, the send rejects and its message is not queued", async () => {
  const queue = queueChannel({ capacity: 1, whenFull: "drop-oldest", onDrop: JSON.parse });
  await queue("{");
  await expect(queue("new")).rejects.toThrow(SyntaxError);
  expect(queue.size()).toBe(0);
});

test.each([{ capacity: -1 }, { capacity: Infinity }, { whenFull: "drop" }, { onDrop: 1 }, { capcity: 1 }])(
  "%j is refused by name",
  (options) => {
    expect(() => queueChannel(options)).toThrow(Object.keys(options)[0]);
  },
);

/** The queue as plain arrays. `outcomes[id]` is how call `id` has settled. */
function model(capacity, whenFull) {
  const state = { buffer: [], senders: [], receivers: [], dropped: [], outcomes: {}, closed: false };
  const { buffer, senders, receivers, dropped, outcomes } = state;
  const actions = {
    send(id) {
      outcomes[id] = "sent";
      if (state.closed) outcomes[id] = "ERR_CHANNEL_CLOSED";
      else if (receivers.length > 0) outcomes[receivers.shift()] = id;
      else if (buffer.length < capacity) buffer.push(id);
      else if (whenFull === "reject") outcomes[id] = "ERR_BUDGET_EXCEEDED";
      else if (whenFull === "drop-newest") dropped.push(id);
      else if (whenFull === "drop-oldest") dropped.push(buffer.push(id) && buffer.shift());
      else delete outcomes[senders[senders.push(id) - 1]];
    },
    receive(id) {
      if (senders.length > 0) {
        outcomes[senders[0]] = "sent";
        buffer.push(senders.shift());
      }
      if (buffer.length > 0) outcomes[id] = buffer.shift();
      else if (state.closed) outcomes[id] = "ERR_CHANNEL_CLOSED";
      else receivers.push(id);
    },
    abort(id) {
      for (const line of [senders, receivers])
        if (line.includes(id)) outcomes[line.splice(line.indexOf(id), 1)[0]] = "aborted";
    },
    close() {
      state.closed = true;
      for (const id of [...senders.splice(0), ...receivers.splice(0)]) outcomes[id] = "ERR_CHANNEL_CLOSED";
    },
  };
  return { state, actions };
}

test("under random sends, receives, aborts and close, the queue behaves as plain arrays do", async () => {
  const action = fc.oneof(
    ...Object.entries({ send: 12, receive: 10, abort: 6, close: 1 }).map(([name, weight]) => ({
      arbitrary: fc.constant(name),
      weight,
    })),
  );
  const steps = fc.array(fc.tuple(action, fc.nat(4), fc.boolean()), { maxLength: 50, size: "max" });
  const mode = fc.constantFrom("wait", "wait", "reject", "drop-oldest", "drop-newest");
  const agrees = async (capacity, whenFull, script) => {
    const { state, actions } = model(capacity, whenFull);
    const [outcomes, dropped, controllers] = [{}, [], []];
    const queue = queueChannel({ capacity, whenFull, onDrop: (message) => dropped.push(message) });
    for (const [id, [name, back, yields]] of script.entries()) {
      controllers.push(new AbortController());
      const { signal } = controllers[id];
      const note = (outcome) => Object.assign(outcomes, { [id]: outcome?.code ?? outcome ?? "sent" });
      if (name === "send") queue(id, { signal }).then(note, note);
      if (name === "receive") queue.receive({ signal }).then(note, note);
      if (name === "abort") controllers[id - back]?.abort("aborted");
      if (name === "close") queue.close();
      actions[name](name === "abort" ? id - back : id);
      expect(queue.size()).toBe(state.buffer.length);
      if (yields) await null;
    }
    await nextTurn();
    expect([outcomes, dropped]).toEqual([state.outcomes, state.dropped]);
  };
  await fc.assert(fc.asyncProperty(fc.nat(3), mode, steps, agrees), { seed: 1, numRuns: 1000 });
});
