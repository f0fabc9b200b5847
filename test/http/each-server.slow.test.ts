// admit.fetch on each real server, in a process of its own, as a client sees it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { crc32 } from "node:zlib";
import { describe, expect, onTestFinished, test } from "vitest";
import { root } from "../helpers.ts";
import { findProgram } from "../package/project.ts";
import { bytesOf, MiB } from "./client.ts";
import { callsWith, http1Client, http2Client } from "./web.ts";

const FIXTURE = "test/fixtures/reply-server.js";
const DENO = ["run", "--allow-all", "--no-lock", "--unstable-no-legacy-abort", FIXTURE];

const SERVERS = [
  ["Hono's Node server", process.execPath, [FIXTURE], http1Client],
  ["Hono's Node server over HTTP/2", process.execPath, [FIXTURE, "--http2"], http2Client],
  ["Bun", findProgram("bun"), [FIXTURE], http1Client],
  ["Deno", findProgram("deno"), DENO, http1Client],
  ["Deno over HTTP/2", findProgram("deno"), DENO, http2Client],
];

/** Starts the fixture. When the test ends, it must hold nothing and have logged nothing. */
async function start(program, args, clientOf) {
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
  const child = spawn(program, args, { cwd: root, env });
  onTestFinished(() => void child.kill());
  let logged = "";
  child.stderr.on("data", (text) => {
    logged += text;
  });
  const [port] = await once(child.stdout, "data");
  const calls = callsWith(clientOf(`http://127.0.0.1:${Number(port)}`));
  const state = async () => JSON.parse((await calls.send({ method: "GET", path: "/-/state" })).body);
  const reaches = (expected) => expect.poll(state, { timeout: 10_000 }).toMatchObject(expected);
  const idle = async () => {
    expect(logged).toBe("");
    await reaches({ heldBytes: 0 });
  };
  return { ...calls, state, reaches, idle };
}

/** All that a client can tell of a reply, less what differs from one reply to the next. */
function summary({ status, statusText, headers: { date: _date, ...headers }, body }) {
  const boundary = /boundary=(.+)/.exec(headers["content-type"])?.[1];
  const plain = (text) => (boundary === undefined ? text : text.replaceAll(boundary, ""));
  const head = JSON.stringify([status, statusText, Object.entries(headers).sort()]);
  return `${plain(head)} ${crc32(plain(body.toString("latin1")))}`;
}

/** The methods and paths with which a kind of body is compared. */
function* requestsFor(kind) {
  for (const method of ["GET", "HEAD"]) {
    for (const head of ["bare", "object", "cookies", "typed"]) yield `${method} direct/${kind}/${head}/200`;
    for (const front of ["hono", "cors", "etag", "rewrite", "around"])
      yield `${method} ${front}/${kind}/bare/200`;
  }
  for (const method of ["POST", "DELETE", "OPTIONS"]) yield `${method} direct/${kind}/bare/201`;
  for (const status of kind === "none" ? [204, 205, 304, 404] : [206, 500])
    yield `GET direct/${kind}/object/${status}`;
}

/** What is not compared. Each is matched against the server's name, the method and the path. */
const LEFT_OUT = [
  // The manual gives these two as differences.
  /HEAD etag\/(stream|byteStream)/,
  /^Bun GET around/,
  // A form's boundary is random.
  /form\/typed|etag\/form/,
  // The rest fail without a budget: `etag` cannot change these headers,
  /etag\/\w*(relay|redirect)/i,
  // middleware leaves headers that are wrong for the new body,
  /rewrite\/\w*relay|^Deno.* (hono|cors|around)\/\w*gzip/i,
  // Hono cancels a form, which ends the process on later versions of Node,
  /^Hono.* HEAD (?!direct)\w+\/form/,
  // Hono resets a stream whose request was not read,
  /^Hono.*HTTP\/2 (POST|DELETE|OPTIONS)/,
  // and Deno sends a body in reply to HEAD.
  /^Deno over HTTP\/2 HEAD direct/,
];

for (const [name, program, args, clientOf] of SERVERS) {
  describe.skipIf(!program)(`on ${name}`, () => {
    test("a reply is the same with and without a budget", async () => {
      const server = await start(program, args, clientOf);
      const compare = async (kind) => {
        for (const request of requestsFor(kind)) {
          if (LEFT_OUT.some((pattern) => pattern.test(`${name} ${request}`))) continue;
          const [method, path] = request.split(" ");
          const ask = (side) => server.send({ method, path: `/${side}/${path}` }).then(summary);
          const [plain, budget] = await Promise.all([ask("plain"), ask("budget")]);
          expect.soft(budget, request).toBe(plain);
        }
      };
      await Promise.all((await server.state()).kinds.map(compare));
      await server.idle();
    });

    test("a block has its length in the reply to GET and to HEAD", async () => {
      const server = await start(program, args, clientOf);
      for (const length of [0, 10, 300_000]) {
        for (const method of ["GET", "HEAD"]) {
          const { headers, body } = await server.send({ method, path: `/-/block/${length}` });
          // Bun sends every stream in chunks.
          const isChunked = name === "Bun" && method === "GET" && length === 300_000;
          expect([headers["content-length"], body.length], `${method} ${length}`).toEqual([
            isChunked ? undefined : String(length),
            method === "GET" ? length : 0,
          ]);
        }
      }
      await server.idle();
    });

    test("a block in the handler's own Response outlives the scope", async () => {
      const server = await start(program, args, clientOf);
      for (const route of ["echo", "blob"]) {
        for (const length of [10, MiB]) {
          const { body } = await server.send({ path: `/-/upload/${route}`, length }, bytesOf(length));
          expect(body.equals(bytesOf(length)), `${route} ${length}`).toBe(true);
        }
      }
      await server.idle();
    });

    if (name === "Bun") {
      test("a compressed reply that is relayed keeps its scope for as long as it is being sent", async () => {
        const server = await start(program, args, clientOf);
        const call = server.open({ method: "GET", path: "/-/endless" });
        call.upload.end();
        await call.response;
        await server.reaches({ heldBytes: 1 });
        call.leave();
        await server.idle();
        await server.send({ method: "GET", path: "/-/dropped" });
        await server.idle();
        expect(String((await server.send({ method: "GET", path: "/-/patient" })).body)).toBe("upstream");
        await server.idle();
      });
    }

    test("a request's body is what the client sent, and is read once", async () => {
      const server = await start(program, args, clientOf);
      // The second is a copy of the first request, which in HTTP/2 shows nothing of its server.
      for (const front of name.includes("HTTP/2") ? ["upload"] : ["upload", "copy"]) {
        const send = async (route, options, body) => {
          const answer = await server.send({ path: `/-/${front}/${route}`, ...options }, body);
          return `${answer.status} ${answer.body}`;
        };
        // In HTTP/2, Node's client gives OPTIONS an empty body of undeclared length.
        for (const method of name.includes("HTTP/2") ? ["DELETE"] : ["DELETE", "OPTIONS"]) {
          await server.idle();
          expect(await send("size", { method }), front).toBe("200 [0,0]");
          expect(await send("text", { method }), front).toBe("200 ");
        }
        await server.idle();
        expect(await send("size", {}, "abc")).toBe(`200 [3,${MiB}]`);
        expect(await send("text", {}, "abc")).toMatch(/^411 /);
        for (const length of [3, 3, 300_000, undefined])
          expect(await send("again", { length }, "a".repeat(length ?? 3)), front).toBe("500 TypeError");
      }
      await server.idle();
    });

    test("a client that leaves in its upload is no error of the server's", async () => {
      const server = await start(program, args, clientOf);
      // In HTTP/2, Deno gives a parser the first part as if it were the whole, and that is valid text.
      const routes = name === "Deno over HTTP/2" ? ["size", "json"] : ["size", "json", "text"];
      for (const route of routes) {
        const call = server.open({ path: `/-/upload/${route}`, length: 1000 });
        call.upload.write('{"half":');
        await server.reaches({ heldBytes: 1001 });
        call.leave();
        await server.idle();
      }
      await server.reaches({ outcomes: routes.map(() => 499) });
    });
  });
}
