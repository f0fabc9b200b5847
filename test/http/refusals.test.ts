import { once } from "node:events";
import { text } from "node:stream/consumers";
import { AllokitError, cappedAllocator, heapAllocator } from "allokit";
import { describe, expect, onTestFinished, test } from "vitest";
import { answerTo, begin, bytesOf, KiB, lengthOf, MiB } from "./client.ts";
import { head, KINDS, serve } from "./servers.ts";

/** Writes for as long as the connection lasts. */
function trickle(client, bytes) {
  const timer = setInterval(() => client.write(Buffer.alloc(bytes)), 5);
  onTestFinished(() => clearInterval(timer));
  return client;
}

const summary = ({ status, headers, body }) => [status, headers["retry-after"], String(body)];
const saying = (words) => expect.stringContaining(words);

describe.each(KINDS)("on %s", (kind) => {
  describe("413", () => {
    test.each(["post", "postChunked"])("%s: for a body over the limit", async (how) => {
      const server = await serve(kind);
      for (const size of [MiB + 1, 16 * MiB]) {
        const answer = await server[how](Buffer.alloc(size));
        expect(summary(answer)).toEqual([413, undefined, saying("over the limit of 1 MiB")]);
      }
      expect(server.tracker.stats().totalBytes === 0).toBe(how === "post");
    });

    test("reaches clients that never stop sending", async () => {
      const { url } = await serve(kind, { maxBodyBytes: "100 KiB" });
      const body = new ReadableStream({ pull: (to) => to.enqueue(new Uint8Array(64 * KiB)) });
      const statuses = await Promise.all([
        answerTo(trickle(begin(url, "/", lengthOf(2 ** 40)), 64 * KiB)),
        answerTo(trickle(begin(url, "/"), 64 * KiB)),
        fetch(url, { method: "POST", body, duplex: "half" }),
      ]);
      expect(statuses.map(({ status }) => status)).toEqual([413, 413, 413]);
    });

    test("reaches a client that reads only when it has sent everything, long after the answer", async () => {
      const answered = [];
      const server = await serve(kind, { before: (_, response) => answered.push(once(response, "finish")) });
      const socket = server.socket();
      socket.write(head(32 * MiB));
      await once(server.server, "request");
      await answered[0];
      expect(await new Promise((resolve) => socket.write(Buffer.alloc(32 * MiB), resolve))).toBeFalsy();
      expect(await text(socket)).toMatch(/^HTTP\/1.1 413 .*connection: close.*over the limit/is);
    });

    test("leaves the connection fit for the next request, if the body ends soon", async () => {
      const socket = (await serve(kind, { maxBodyBytes: 3 })).socket();
      const chunked =
        "POST / HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nabcd\r\n0\r\n\r\n";
      socket.write(`${chunked}${head(4)}abcd${head(3, "Connection: close\r\n")}abc`);
      expect((await text(socket)).match(/(?<=HTTP\/1.1 )\d+|abc$/g)).toEqual(["413", "413", "200", "abc"]);
    });

    test.each(["post", "postChunked"])("%s: for a body over the cap's maxBlockBytes", async (how) => {
      const server = await serve(kind, { cap: { maxBlockBytes: KiB } });
      expect((await server[how](bytesOf(KiB))).status).toBe(200);
      expect(summary(await server[how](bytesOf(KiB + 1)))).toEqual([
        413,
        undefined,
        saying("limit of 1 KiB"),
      ]);
    });

    test("for a request that the whole cap could not hold", async () => {
      const server = await serve(kind, { cap: { maxBytes: MiB } });
      expect(summary(await server.post(bytesOf(MiB)))).toEqual([413, undefined, saying("needs 1.1 MiB")]);
    });
  });

  describe("503", () => {
    test("past maxWaitMs", async () => {
      const server = await serve(kind, { maxWaitMs: 20 });
      using _blocker = await server.memory.reserve("4 MiB");
      for (const how of ["post", "postChunked"]) {
        expect(summary(await server[how](bytesOf(MiB)))).toEqual([503, "1", saying("within 20 ms")]);
      }
      expect(server.memory.reservations().waiting).toBe(0);
    });

    test("for a full queue, with no word of who holds the memory", async () => {
      const server = await serve(kind, { cap: { maxQueued: 1 } });
      const blocker = await server.memory.reserve("4 MiB", { name: "s3cret" });
      const queued = server.post(bytesOf(10));
      await server.waiting(1);
      const answer = await server.post(bytesOf(10));
      expect(summary(answer)).toEqual([503, "1", saying("Too many requests")]);
      expect(String(answer.body)).not.toContain("s3cret");
      blocker.dispose();
      expect((await queued).status).toBe(200);
    });

    test.each(["post", "postChunked"])("%s: when the cap's parent refuses", async (how) => {
      const server = await serve(kind, {
        root: cappedAllocator(heapAllocator(), { name: "all", maxBytes: 99 }),
      });
      expect(summary(await server[how](bytesOf(100)))).toEqual([503, "1", saying("no memory for the body")]);
      expect(server.errors).toMatchObject([
        { code: "ERR_OUT_OF_MEMORY", budget: "all", cause: { limit: 99 } },
      ]);
    });
  });

  describe("others", () => {
    test("408 for a body that stalls or trickles", async () => {
      const server = await serve(kind, { bodyTimeoutMs: 50 });
      const clients = [
        server.declare(MiB),
        trickle(server.declare(MiB), 1),
        trickle(begin(server.url, "/"), 1),
      ];
      for (const answer of await Promise.all(clients.map(answerTo))) {
        expect(summary(answer)).toEqual([408, undefined, saying("within 50 ms")]);
      }
      expect(server.heldBytes()).toBe(0);
    });

    test("a malformed length or chunk gets Node's 400", async () => {
      const server = await serve(kind);
      for (const request of [
        ...["-1", "1.5", "0x10", "1e3", "", "3, 3", "9".repeat(30)].map((length) => head(length)),
        head(3, "Transfer-Encoding: chunked\r\n"),
        "POST / HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\nzz\r\n",
      ]) {
        const socket = server.socket();
        socket.write(request);
        expect(await text(socket), request).toMatch(/^HTTP\/1.1 400 /);
      }
    });

    test("a refusal is an allokit error whose stack starts in the handler", async () => {
      const server = await serve(kind, { bodyTimeoutMs: 1 });
      await server.post(bytesOf(2 * MiB));
      await answerTo(server.declare(1));
      expect(
        server.errors.map((error) => [error instanceof AllokitError, error.stack.split("\n")[1]]),
      ).toEqual(Array(2).fill([true, expect.stringMatching(/route .*servers\.ts/)]));
    });
  });
});
