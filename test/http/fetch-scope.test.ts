// admit.fetch with no server: the test is the reader, so it chooses the order of events.
import { inlinePool, sharedAllocator } from "allokit";
import { expect, onTestFinished, test, vi } from "vitest";
import { echo, hold } from "../fixtures/tasks.js";
import { deferred, nextTurn, rejectionOf, thrownBy } from "../helpers.ts";
import { cells, poolOf, until } from "../workers/pools.ts";
import { bytesOf, KiB, MiB } from "./client.ts";
import { budgeted } from "./servers.ts";

const URL = "http://127.0.0.1/";
const post = (body, init) => new Request(URL, { method: "POST", body, duplex: "half", ...init });
const declaring = (length) => ({ headers: { "content-length": length } });
const respondWithBody = (scope) => scope.respond(scope.body);

test.each([
  ["a small block", (scope) => scope.respond(Uint8Array.of(1))],
  ["a large block", respondWithBody],
  ["a string", () => new Response("a")],
])("with %s as the reply, the scope ends when that is read or cancelled", async (_what, handler) => {
  const { admit, heldBytes } = budgeted();
  for (const finish of [(response) => response.arrayBuffer(), (response) => response.body.cancel()]) {
    const response = await admit.fetch(post(bytesOf(MiB)), handler);
    await nextTurn();
    expect(heldBytes()).toBe(MiB + 64 * KiB);
    await finish(response);
    await nextTurn();
    expect(heldBytes()).toBe(0);
  }
});

test("a response with no body ends the scope at once, and the scope then takes no work", async () => {
  const { admit, heldBytes } = budgeted({ pool: inlinePool() });
  let kept = null;
  const response = await admit.fetch(new Request(URL), (scope) => {
    kept = scope;
    return scope.respond(scope.body, { status: 204 });
  });
  expect([response.status, heldBytes()]).toEqual([204, 0]);
  expect([
    thrownBy(() => kept.allocator.alloc(Uint8Array, 1)),
    thrownBy(() => kept.respond(kept.body)),
    await rejectionOf(kept.pool.run(echo, 1)),
  ]).toMatchObject(Array(3).fill({ code: "ERR_DISPOSED" }));
});

test("the reader gets copies of at most 256 KiB, in ordinary memory", async () => {
  const { admit } = budgeted({ root: sharedAllocator() });
  const pieces = [];
  for await (const piece of (await admit.fetch(post(bytesOf(514 * KiB)), respondWithBody)).body)
    pieces.push(piece);
  expect(pieces.map(({ length, buffer }) => [length, buffer instanceof ArrayBuffer])).toEqual(
    [256, 256, 2].map((size) => [size * KiB, true]),
  );
});

test("respond sends the bytes of any type of block, with the status and headers that it is given", async () => {
  const init = {
    status: 201,
    statusText: "Made",
    headers: [
      ["content-type", "a/b"],
      ["content-length", "9"],
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"],
    ],
  };
  const response = await budgeted().admit.fetch(new Request(URL), ({ respond }) =>
    respond(Uint16Array.of(1, 257, 514).subarray(1), init),
  );
  expect([response.status, response.statusText, ...response.headers].flat()).toEqual([
    201,
    "Made",
    "content-length",
    "4",
    "content-type",
    "a/b",
    "set-cookie",
    "a=1",
    "set-cookie",
    "b=2",
  ]);
  expect([...new Uint8Array(await response.arrayBuffer())]).toEqual([1, 1, 2, 2]);
});

test("a scope that the handler disposes still keeps its memory for the reply", async () => {
  const { admit, heldBytes } = budgeted();
  const response = await admit.fetch(post(bytesOf(MiB)), (given) => {
    using scope = given;
    return scope.respond(scope.body);
  });
  expect(heldBytes()).toBe(MiB + 64 * KiB);
  expect(bytesOf(MiB).equals(new Uint8Array(await response.arrayBuffer()))).toBe(true);
});

test("after an abort the rest of the reply is an error, never freed memory or an early end", async () => {
  const { admit, heldBytes } = budgeted();
  const controller = new AbortController();
  const response = await admit.fetch(post(bytesOf(MiB), { signal: controller.signal }), respondWithBody);
  const reader = response.body.getReader();
  await reader.read();
  controller.abort();
  expect([heldBytes(), await rejectionOf(reader.read())]).toMatchObject([0, { statusCode: 499 }]);
});

test("a generator that is in a step when the client leaves keeps its memory until it has stopped", async () => {
  const { admit, heldBytes, idle } = budgeted();
  const [controller, started, go, cleanUp] = [new AbortController(), deferred(), deferred(), vi.fn()];
  async function* rows({ body }) {
    try {
      await go.promise.then(started.resolve());
      yield body;
    } finally {
      cleanUp(heldBytes());
    }
  }
  const request = post("abc", { ...declaring(3), signal: controller.signal });
  const response = await admit.fetch(request, (scope) => new Response(ReadableStream.from(rows(scope))));
  const reading = rejectionOf(response.text());
  await started.promise;
  controller.abort();
  expect((await reading).statusCode).toBe(499);
  await nextTurn();
  go.resolve();
  await idle();
  expect(cleanUp.mock.calls).toEqual([[3 + 64 * KiB]]);
});

test("a stream that never finishes cancelling has sendTimeoutMs to do so", async () => {
  const { admit, idle } = budgeted({ sendTimeoutMs: 10 });
  const cancel = vi.fn(() => new Promise(() => {}));
  await admit.fetch(new Request(URL), () => new Response(new ReadableStream({ cancel })));
  await idle();
  expect(cancel).toHaveBeenCalledOnce();
});

test("a stream that fails passes its error on, and ends the scope", async () => {
  const { admit, idle } = budgeted();
  const failure = new Error("broken");
  const pull = () => Promise.reject(failure);
  const response = await admit.fetch(new Request(URL), () => new Response(new ReadableStream({ pull })));
  expect(await rejectionOf(response.body.getReader().read())).toBe(failure);
  await idle();
});

test("the memory is kept until a task that the handler left running has stopped", async () => {
  const cell = cells(2);
  const { admit, heldBytes, idle } = budgeted({ pool: poolOf({ threads: 1, graceMs: 20_000 }) });
  await admit.fetch(new Request(URL), async ({ pool }) => {
    pool.run(hold, cell);
    await until(() => Atomics.load(cell, 0) === 1);
    return new Response(null);
  });
  await nextTurn();
  expect(heldBytes()).toBe(64 * KiB);
  Atomics.store(cell, 1, 1);
  Atomics.notify(cell, 1);
  await idle();
});

test("an error in the request's own stream is passed on, unless it is a broken connection", async () => {
  const { admit } = budgeted();
  const failing = (error) => post(new ReadableStream({ pull: () => Promise.reject(error) }));
  const failure = new Error("not gzip");
  expect(await rejectionOf(admit.fetch(failing(failure), respondWithBody))).toBe(failure);
  expect((await admit.fetch(failing({ code: "ECONNRESET" }), respondWithBody)).status).toBe(499);
});

test("a request that has already aborted is not handled", async () => {
  const handler = vi.fn();
  const response = await budgeted().admit.fetch(new Request(URL, { signal: AbortSignal.abort() }), handler);
  expect([response.status, handler.mock.calls]).toEqual([499, []]);
});

test("a handler's own error is not hidden because its client has left", async () => {
  const [controller, failure] = [new AbortController(), new Error("broken")];
  const handler = () => Promise.reject(controller.abort() ?? failure);
  expect(
    await rejectionOf(budgeted().admit.fetch(new Request(URL, { signal: controller.signal }), handler)),
  ).toBe(failure);
});

test("a body that is longer or shorter than it declares is refused, and is read no further", async () => {
  const { admit, heldBytes } = budgeted();
  const cancel = vi.fn();
  const endless = new ReadableStream({ pull: (to) => to.enqueue(new Uint8Array(4)), cancel });
  expect((await admit.fetch(post(endless, declaring(10)), respondWithBody)).status).toBe(413);
  expect((await admit.fetch(post("abc", declaring(10)), respondWithBody)).status).toBe(400);
  expect([cancel.mock.calls.length, heldBytes()]).toEqual([1, 0]);
});

test("the body of a request that waits stays unread, and a higher priority goes first", async () => {
  const { admit, memory, waiting } = budgeted({ cap: { maxBytes: 1 }, scratchBytes: 0 });
  const blocker = await memory.reserve(1);
  const order = [];
  const requests = ["a", "b"].map((body) => post(body, declaring(1)));
  const handler = ({ body }) => order.push(String(body)) && new Response(null);
  const answers = requests.map((request, priority) => admit.fetch(request, handler, { priority }));
  await waiting(2);
  expect(requests.map(({ bodyUsed }) => bodyUsed)).toEqual([false, false]);
  blocker.dispose();
  await Promise.all(answers);
  expect(order).toEqual(["b", "a"]);
});

const readResponse = () => {
  const response = new Response("a");
  return response.text().then(() => response);
};

test.each([
  [[{ raw: {} }, respondWithBody], /pass a web Request \(in Hono, c.req.raw\)/],
  [[new Request(URL)], /handler must be a function/],
  [[new Request(URL), respondWithBody, { signal: 1 }], /there is no option "signal"/],
  [[new Request(URL), () => "text"], /must return a Response, got "text"/],
  [[new Request(URL), readResponse], /something has read the body of the handler's Response/],
  [[new Request(URL), (scope) => scope.respond("text")], /block must be a typed array/],
  [[post(ReadableStream.from(["text"])), respondWithBody], /must be a stream of Uint8Arrays/],
])("a mistake is a TypeError, and nothing stays held: %#", async (args, message) => {
  const { admit, heldBytes, tracker } = budgeted();
  const error = await rejectionOf(admit.fetch(...args));
  expect([error.name, error.message]).toEqual(["TypeError", expect.stringMatching(message)]);
  expect([heldBytes(), tracker.leaks()]).toEqual([0, []]);
});

test.each([
  [204, [["content-length", "0"]], []],
  [304, undefined, []],
  [304, [["content-length", "7"]], [["content-length", "7"]]],
])("respond gives a %d no length or type of its own: %j", async (status, headers, expected) => {
  const handler = (scope) => scope.respond(scope.body, { status, headers });
  expect([...(await budgeted().admit.fetch(new Request(URL), handler)).headers]).toEqual(expected);
});

test.each([3, MiB])("respond drops the chunked framing of relayed headers, for %d bytes", async (size) => {
  const handler = (scope) => scope.respond(scope.body, { headers: { "Transfer-Encoding": "chunked" } });
  const { headers } = await budgeted().admit.fetch(post(bytesOf(size)), handler);
  expect([headers.get("transfer-encoding"), headers.get("content-length")]).toEqual([null, String(size)]);
});

test.each([
  ["HEAD", (send) => send({ method: "HEAD" })],
  ["a client that has left", (send, controller) => send({}, () => controller.abort())],
  ["a server that cancels", async (send) => (await send()).body.cancel()],
  ["a client that never reads", (send) => send()],
])("a FormData reply is given up without an error, for %s", async (_what, giveUp) => {
  const { admit, idle } = budgeted({ sendTimeoutMs: 1 });
  const [form, controller, rejected] = [new FormData(), new AbortController(), vi.fn()];
  for (let count = 0; count < 20; count++) form.append("file", new Blob(["a"]));
  process.on("unhandledRejection", rejected);
  onTestFinished(() => process.off("unhandledRejection", rejected));
  const send = (init, before) =>
    admit.fetch(new Request(URL, { ...init, signal: controller.signal }), () => {
      before?.();
      return new Response(form);
    });
  await giveUp(send, controller);
  await idle().then(nextTurn);
  expect(rejected.mock.calls).toEqual([]);
});

test("a handler's stream is cancelled even if it has the type of a client's FormData", async () => {
  const { admit, idle } = budgeted({ sendTimeoutMs: 1 });
  const [{ headers }, cancel] = [new Response(new FormData()), vi.fn()];
  const handler = () => new Response(new ReadableStream({ cancel }), { headers });
  await (await admit.fetch(new Request(URL), handler)).body.cancel();
  await idle();
  expect(cancel).toHaveBeenCalledOnce();
});

test("a served request with no length is left readable while it waits, and when it is refused", async () => {
  const { admit, memory } = budgeted({ maxWaitMs: 1 });
  using _blocker = await memory.reserve("4 MiB");
  const request = post("abc", { headers: { host: "test" } });
  expect([(await admit.fetch(request, respondWithBody)).status, await request.text()]).toEqual([503, "abc"]);
});

test("a served request with no length, whose first byte never comes, gets 408", async () => {
  const request = post(new ReadableStream(), { headers: { host: "test" } });
  expect((await budgeted({ bodyTimeoutMs: 1 }).admit.fetch(request, respondWithBody)).status).toBe(408);
});
