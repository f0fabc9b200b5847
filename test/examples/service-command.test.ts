import { spawn } from "node:child_process";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { node, rejectionOf } from "../helpers.ts";
import { answerTo, begin } from "../http/client.ts";
import { until } from "../workers/pools.ts";
import { MAIN, portOf, start } from "./service-process.ts";

test.each(["SIGTERM", "SIGINT"])("%s finishes open requests, and exits with no leak", async (signal) => {
  const service = await start();
  const idle = service.socket().resume();
  const headers = { "content-length": 3, connection: "keep-alive" };
  const open = begin(service.url, "/cipher?offset=1", { headers });
  open.write("H");
  await until(async () => (await service.stats()).memory.liveBytes === 3);
  service.child.kill(signal);
  // Node closes idle connections just before the port, and resets a connection that is made in between.
  await Promise.all([once(idle, "close"), until(() => service.output.stderr.includes("finishing"))]);
  // As npm does, when the signal went to the whole process group.
  service.child.kill(signal);
  expect((await rejectionOf(service.stats())).code).toBe("ECONNREFUSED");
  const answer = await answerTo(open.end("AL"));
  expect([answer.status, answer.headers.connection, String(answer.body)]).toEqual([200, "close", "IBM"]);
  expect(await service.closed).toEqual([0, null]);
  expect(service.output.stderr).toMatch(/\npeak .* of 32 MiB, no leaks\n$/);
  expect(JSON.parse(service.output.stdout)).toEqual({ time: expect.any(String), bytes: 3 });
});

test("under npm start, it ends cleanly when a signal has killed only npm's shell", async () => {
  const line = '"$0" "$1" serve --port=0 & echo $!; wait';
  const env = { ...process.env, npm_lifecycle_event: "start" };
  const shell = spawn("sh", ["-c", line, process.execPath, MAIN], { env });
  const pid = Number(await once(shell.stdout, "data"));
  onTestFinished(() => void (shell.stderr.readableEnded || process.kill(pid, "SIGKILL")));
  await once(shell.stderr, "readable");
  shell.kill("SIGTERM");
  expect(String(await buffer(shell.stderr))).toMatch(/^listening on .*no leaks\n$/s);
});

test("when the reader of the audit log has gone, requests fail and the process lives", async () => {
  const service = await start();
  await once(service.child.stdout.destroy(), "close");
  expect((await service.post(Buffer.from("a"))).status).toBe(500);
  expect((await service.stats()).audit.failed).toBe(1);
  await until(() => service.output.stderr.includes("EPIPE"));
});

test("a bad flag, or a port in use, is one line of error", async () => {
  const cases = [
    ["--memory=64k", /--memory: .*write "64 KiB"/],
    ["--memory=1KiB", /--memory must be at least --body/],
    ["--port=70000", /--port must be a whole number/],
    ["--host=example", /Unknown option '--host'/],
    [`--port=${await portOf()}`, /EADDRINUSE/],
  ];
  for (const [flag, message] of cases) {
    const { code, stderr } = await node([MAIN, "serve", flag]);
    expect([code, stderr.split("\n")]).toEqual([1, [expect.stringMatching(message), ""]]);
  }
});
