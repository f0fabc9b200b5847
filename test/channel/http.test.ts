import { once } from "node:events";
import { inspect } from "node:util";
import { DeliveryError, httpChannel } from "allokit";
import { expect, onTestFinished, test, vi } from "vitest";
import { deferred, range, rejectionOf } from "../helpers.ts";
import { mailbox, serve } from "./transports.ts";

/** Fires the timer of that delay now. `setTimeout` must have a spy on it. */
const fireTimerOf = (delayMs) => setTimeout.mock.calls.find(([, delay]) => delay === delayMs)[0]();

test.each([
  ["answers 503", (_, response) => response.writeHead(503, "s3cret").end("s3cret"), /answered 503$/, 503],
  [
    "redirects",
    (_, response) => response.writeHead(307, { location: "/s3cret" }).end(),
    /no redirect is followed/,
    307,
  ],
  ["resets", (request) => request.socket.resetAndDestroy(), /ECONNRESET|UND_ERR_SOCKET/],
  ["never answers", () => fireTimerOf(54_321), /no answer within 54321 ms/],
])(
  "a server that %s gives a DeliveryError with no credential in it",
  async (_how, handler, message, status) => {
    const timers = vi.spyOn(globalThis, "setTimeout");
    onTestFinished(() => timers.mockRestore());
    const handle = vi.fn(handler);
    const url = `${(await serve(handle)).replace("//", "//s3cret:s3cret@")}/s3cret?token=s3cret`;
    const error = await rejectionOf(
      httpChannel(url, { headers: { "x-key": "s3cret" }, timeoutMs: 54_321 })("hello"),
    );
    expect(error).toBeInstanceOf(DeliveryError);
    expect([error.message, error.status, error.cause]).toEqual([
      expect.stringMatching(message),
      status,
      expect.anything(),
    ]);
    expect(inspect(error, { depth: 9 })).not.toContain("s3cret");
    expect(handle).toHaveBeenCalledOnce();
  },
);

test("headers are sent, and credentials in the URL become Basic authorization", async () => {
  const seen = vi.fn();
  const url = await mailbox((_message, { headers }) => seen(headers));
  await httpChannel(url.replace("//", "//ada:p%40ss@"), { headers: { "x-key": "1" } })("hello");
  const authorization = `Basic ${btoa("ada:p@ss")}`;
  expect(seen).toHaveBeenCalledWith(
    expect.objectContaining({ authorization, "x-key": "1", "content-type": "application/json" }),
  );
});

test("the default timeout is 30 s", async ({ onTestFinished }) => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const fetch = (_url, { signal }) =>
    new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
  const failed = vi.fn();
  httpChannel("http://127.0.0.1/", { fetch })("hello").catch(failed);
  await vi.advanceTimersByTimeAsync(29_999);
  expect(failed).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(1);
  expect(failed.mock.calls[0][0].code).toBe("ERR_DELIVERY_FAILED");
});

test("an abort in flight rejects with the signal's reason", async () => {
  const controller = new AbortController();
  const send = httpChannel(await serve(() => controller.abort("stop")));
  expect(await rejectionOf(send("hello", { signal: controller.signal }))).toBe("stop");
});

test("a 2xx with an endless body counts as delivered, and its connection is let go", async () => {
  const closed = deferred();
  const url = await serve((_, response) => {
    response.writeHead(200).write("more");
    closed.resolve(once(response, "close"));
  });
  await expect(httpChannel(url)("hello")).resolves.toBeUndefined();
  await closed.promise;
});

test.each([
  ["short", (response) => response.end("thanks")],
  ["late", (response) => response.write("a", () => setTimeout(() => response.end("b"), 5))],
  ["large", (response) => response.end(Buffer.alloc(512 * 1024))],
  ["large, with an error", (response) => response.writeHead(500).end(Buffer.alloc(512 * 1024))],
])("sends in turn share a few connections when the reply is %s", async (_how, reply) => {
  const sockets = [];
  const send = httpChannel(
    await serve((request, response) => sockets.push(request.socket) && reply(response)),
  );
  for (const index of range(30)) await send(index).catch((error) => expect(error.status).toBe(500));
  expect(sockets).toHaveLength(30);
  expect(new Set(sockets).size).toBeLessThan(10);
});

test("no more than about 1 MiB of a reply is read", async () => {
  const source = { pull: vi.fn((to) => to.enqueue(new Uint8Array(65_536))), cancel: vi.fn() };
  await httpChannel("http://127.0.0.1/", { fetch: async () => new Response(new ReadableStream(source)) })(
    "a",
  );
  expect(source.pull.mock.calls.length).toBeLessThan(20);
  expect(source.cancel).toHaveBeenCalledOnce();
});

test("once the status is a 2xx, neither an abort nor a broken reply fails the send", async () => {
  const controller = new AbortController();
  for (const pull of [() => controller.abort(), (to) => to.error(new Error("reset"))]) {
    const fetch = async () => new Response(new ReadableStream({ pull }, { highWaterMark: 0 }));
    const send = httpChannel("http://127.0.0.1/", { fetch });
    const signal = controller.signal.aborted ? undefined : controller.signal;
    await expect(send("a", { signal })).resolves.toBeUndefined();
  }
  expect(controller.signal.aborted).toBe(true);
});

test.each([
  ["120", 120_000],
  ["0", 0],
  ["Sun, 06 Nov 1994 08:50:07 GMT", 30_000],
  ["Sunday, 06-Nov-94 08:50:07 GMT", 30_000],
  ["Sun Nov  6 08:50:07 1994", 30_000],
  ["Sun, 06 Nov 1994 08:00:00 GMT", 0],
  ["-1", undefined],
  ["1.5", undefined],
  ["soon", undefined],
  ["9".repeat(400), undefined],
])("Retry-After: %s is a retryAfterMs of %s", async (value, retryAfterMs) => {
  const headers = { "retry-after": value, date: "Sun, 06 Nov 1994 08:49:37 GMT" };
  const send = httpChannel(await serve((_, response) => response.writeHead(429, headers).end()));
  const error = await rejectionOf(send("hello"));
  expect([error.status, error.retryAfterMs]).toEqual([429, retryAfterMs]);
});

test.each([
  [421, { status: 421, requests: 2 }],
  [407, { status: undefined, requests: 1 }],
])("Node's fetch treats a %d as the manual says", async (status, expected) => {
  const handle = vi.fn((_, response) => response.writeHead(status).end());
  const error = await rejectionOf(httpChannel(await serve(handle))("hello"));
  expect(error).toBeInstanceOf(DeliveryError);
  expect({ status: error.status, requests: handle.mock.calls.length }).toEqual(expected);
});

test("a message that JSON would lose is a DeliveryError, and nothing is sent", async () => {
  const fetch = vi.fn();
  const cycle = [];
  cycle.push(cycle);
  for (const message of [
    undefined,
    1n,
    Number.NaN,
    () => {},
    { deep: new Map() },
    [undefined],
    new Uint8Array(1),
    cycle,
  ]) {
    await expect(httpChannel("http://127.0.0.1/", { fetch })(message)).rejects.toMatchObject({
      code: "ERR_DELIVERY_FAILED",
      message: expect.stringContaining("JSON"),
    });
  }
  expect(fetch).not.toHaveBeenCalled();
});

test.each([
  ["s3cret", {}, /url/],
  ["ftp://s3cret@127.0.0.1", {}, /url/],
  ["http://127.0.0.1", { headers: { a: "s3cret\nx" } }, /headers/],
  ["http://127.0.0.1", { timeout: 1 }, /timeout/],
])("%s with %j is refused when it is made, without being quoted", (url, options, message) => {
  expect(() => httpChannel(url, options)).toThrow(message);
  expect(() => httpChannel(url, options)).not.toThrow(/s3cret/);
});
