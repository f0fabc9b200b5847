import { once } from "node:events";
import { inspect } from "node:util";
import { DeliveryError, httpChannel } from "allokit";
import { expect, test, vi } from "vitest";
import { deferred, range, rejectionOf } from "../helpers.ts";
import { mailbox, serve } from "./transports.ts";

test.each([
  ["answers 503", (_, response) => response.writeHead(503, "s3cret").end("s3cret"), /answered 503$/, 503],
  [
    "redirects",
    (_, response) => response.writeHead(307, { location: "/s3cret" }).end(),
    /no redirect is followed/,
    307,
  ],
  ["resets", (request) => request.socket.resetAndDestroy(), /ECONNRESET|UND_ERR_SOCKET/],
  ["never answers", () => {}, /no answer within 1000 ms/],
])(
  "a server that %s gives a DeliveryError with no credential in it",
  async (_how, handler, message, status) => {
    const handle = vi.fn(handler);
    const url = `${(await serve(handle)).replace("//", "//s3cret:s3cret@")}/s3cret?token=s3cret`;
    const error = await rejectionOf(
      httpChannel(url, { headers: { "x-key": "s3cret" }, timeoutMs: 1000 })("hello"),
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

test("sends in turn share a few connections", async () => {
  const sockets = new Set();
  const send = httpChannel(
    await serve((request, response) => sockets.add(request.socket) && response.end("thanks")),
  );
  for (const index of range(30)) await send(index);
  expect(sockets.size).toBeLessThan(10);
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
