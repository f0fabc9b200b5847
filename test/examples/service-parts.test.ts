import { Writable } from "node:stream";
import { expect, test } from "vitest";
import { jsonLines } from "../../build/examples/service/json-lines.js";
import { rejectionOf } from "../helpers.ts";

test("an audit log that stalls can be given up on, and buffers no more than its stream's mark", async () => {
  const stream = new Writable({ highWaterMark: 4, write() {} });
  const send = jsonLines(stream);
  const controller = new AbortController();
  const stalled = rejectionOf(send("a\nb", { signal: controller.signal }));
  controller.abort("gone");
  expect([await stalled, stream.writableLength]).toEqual(["gone", '"a\\nb"\n'.length]);
  expect((await rejectionOf(send("c"))).message).toMatch(/not being read/);
});
