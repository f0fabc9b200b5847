// When this fails, @hono/node-server has changed a private field: mend src/http/web/hono-private.ts.
import { expect, test } from "vitest";
import { HonoFields } from "../../src/http/web/hono-private.ts";
import { currentResponseOn } from "../../src/platform/node-private.ts";
import { serveWeb } from "./web.ts";

test("Hono's requests and responses still keep their insides under the same symbols", async () => {
  const hono = new HonoFields();
  const seen = [];
  const before = async (c, next) => {
    const request = c.req.raw;
    seen.push(hono.nodeRequestOf(request) === c.env.incoming, hono.hasWebStream(request));
    seen.push(request.body && hono.hasWebStream(request), hono.bodyGivenTo(c.json([1])));
    seen.push(hono.nodeRequestOf(new Request(request.url)), hono.bodyGivenTo(Response.error()));
    const response = new Response("a", { status: 201, headers: { a: "b" } });
    seen.push(hono.headGivenTo(response), response.body && hono.isOwn(response));
    seen.push(currentResponseOn(c.env.incoming.socket) === c.env.outgoing);
    await next();
  };
  await (await serveWeb("HTTP/1", { before })).post(Buffer.from("a"));
  expect(seen).toEqual([
    true,
    false,
    true,
    "[1]",
    undefined,
    undefined,
    { status: 201, headers: { a: "b" } },
    true,
    true,
  ]);
});
