// What `readAll` and `readLines` do to the source that they read.
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { connect as connectHttp2, createServer as createHttp2Server } from "node:http2";
import { connect, createServer } from "node:net";
import { Duplex, PassThrough, Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { cappedAllocator, heapAllocator, readAll } from "allokit";
import { readLines } from "allokit/collections";
import { test } from "allokit/vitest";
import fc from "fast-check";
import { describe, expect, onTestFinished } from "vitest";
import { deferred, nextTurn, rejectionOf } from "../helpers.ts";

/** Each gives the text of a source that has one line. */
const READERS = {
  async readAll(allocator, source) {
    const block = await readAll(allocator, source);
    const all = block.toString();
    allocator.free(block);
    return all;
  },
  async readLines(allocator, source) {
    let all = "";
    await readLines(allocator, source, (bytes, start, end) => {
      all += bytes.toString("utf8", start, end);
    });
    return all;
  },
};

async function* chunks(...parts) {
  yield* parts;
}

async function portOf(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return server.address().port;
}

const tiny = () => cappedAllocator(heapAllocator(), { maxBytes: 4 });
const clonedBody = () => {
  const original = new Response(ReadableStream.from(Array(9).fill(Buffer.from("abc"))));
  return [original, original.clone().body];
};

describe.for(Object.entries(READERS))("%s", ([, read]) => {
  test("a source's own iterator is used, whatever other methods it has", async ({ allocator }) => {
    const own = { [Symbol.asyncIterator]: () => chunks("own") };
    expect(await read(allocator, Object.assign(new Blob(["built in"]).stream(), own))).toBe("own");
    expect(await read(allocator, { ...own, getReader: () => "csv" })).toBe("own");
  });

  test.for([ReadableStream, PassThrough])(
    "a subclass's iterator is used, case %#",
    async (Base, { allocator }) => {
      class Own extends Base {
        [Symbol.asyncIterator]() {
          return chunks("own");
        }
      }
      expect(await read(allocator, new Own())).toBe("own");
    },
  );

  test("strings that are cut anywhere give the bytes of the whole text", async ({ allocator }) => {
    const piece = fc.string({ unit: fc.constantFrom("\ud83d", "\ude00", "a", "é"), maxLength: 3 });
    const asChunk = (part) => (typeof part === "string" ? part : Buffer.from(part.bytes));
    const part = fc.oneof(piece, piece, fc.record({ bytes: fc.constantFrom("", "b") }));
    const drive = async (parts) => {
      const whole = parts.map((each) => each.bytes ?? each).join("");
      expect(await read(allocator, chunks(...parts.map(asChunk)))).toBe(whole.toWellFormed());
    };
    await fc.assert(fc.asyncProperty(fc.array(part, { maxLength: 6 }), drive), { seed: 1, numRuns: 200 });
  });

  test("a chunk may be an ArrayBuffer, shared or not, but no other kind of array", async ({ allocator }) => {
    const shared = new Uint8Array(new SharedArrayBuffer(1)).fill(99);
    const source = chunks(Uint8Array.of(97, 98).buffer, new ArrayBuffer(0), shared.buffer);
    expect(await read(allocator, source)).toBe("abc");
    await expect(read(allocator, chunks(Uint16Array.of(97)))).rejects.toThrow("bytes or strings");
  });

  test.for([
    ["as it is", (body) => body],
    ["as a Node stream", (body) => Readable.fromWeb(body)],
    ["through a transform", (body) => body.pipeThrough(new TextDecoderStream())],
  ])("a refusal of a cloned body arrives %s, and the other copy stays whole", async ([, wrap]) => {
    const [original, body] = clonedBody();
    const memory = tiny();
    expect((await rejectionOf(read(memory, wrap(body)))).code).toBe("ERR_OUT_OF_MEMORY");
    expect([memory.stats().liveBytes, await original.text()]).toEqual([0, "abc".repeat(9)]);
  });

  test("a failure waits for a generator's cleanup, and is not hidden by one that fails", async () => {
    const events = [];
    async function* source() {
      await using _ = {
        async [Symbol.asyncDispose]() {
          await nextTurn();
          events.push("closed");
          throw new Error("cannot close");
        },
      };
      yield "too much";
    }
    events.push((await rejectionOf(read(tiny(), source()))).code);
    expect(events).toEqual(["closed", "ERR_OUT_OF_MEMORY"]);
  });

  test("a half-open socket can reply after it was read, and then closes", async ({ allocator }) => {
    const server = createServer({ allowHalfOpen: true });
    const reply = text(connect(await portOf(server), "127.0.0.1").end("question"));
    const [socket] = await once(server, "connection");
    const question = await read(allocator, socket);
    await nextTurn();
    const closed = once(socket.end(`${question}!`), "close");
    expect([await reply, await closed]).toEqual(["question!", [false]]);
  });

  test("an HTTP/2 stream can reply after it was read", async ({ allocator }) => {
    const server = createHttp2Server();
    const client = connectHttp2(`http://127.0.0.1:${await portOf(server)}`);
    onTestFinished(() => client.destroy());
    const reply = text(client.request({ ":method": "POST" }).end("question"));
    const [stream] = await once(server, "stream");
    const question = await read(allocator, stream);
    stream.respond();
    stream.end(`${question}!`);
    expect(await reply).toBe("question!");
  });

  test("writes that are under way when the reading ends are finished", async ({ allocator }) => {
    const [gate, written] = [deferred(), []];
    const duplex = new Duplex({
      read() {},
      write: (chunk, _, done) => void gate.promise.then(() => done(void written.push(String(chunk)))),
    });
    duplex.write("a");
    duplex.end("b").push(null);
    await read(allocator, duplex);
    gate.resolve();
    await once(duplex, "close");
    expect(written).toEqual(["a", "b"]);
  });

  test("a duplex stream that fails after it was read does not end the program", async ({ allocator }) => {
    const duplex = new Duplex({ read: () => duplex.push(null) });
    await read(allocator, duplex);
    await new Promise((resolve) => duplex.destroy(new Error("reset")).on("close", resolve));
    expect(duplex.errored.message).toBe("reset");
  });

  test("a refusal destroys a duplex stream", async () => {
    const duplex = new PassThrough();
    duplex.write("too much");
    await rejectionOf(read(tiny(), duplex));
    expect([duplex.destroyed, duplex.errored.name]).toEqual([true, "AbortError"]);
  });

  test("a refused HTTP request can be answered", async () => {
    const server = createHttpServer((request, response) =>
      read(tiny(), request).catch(() => response.writeHead(413, { connection: "close" }).end()),
    );
    const reply = await fetch(`http://127.0.0.1:${await portOf(server)}`, {
      method: "POST",
      body: "too much",
    });
    expect(reply.status).toBe(413);
  });
});

test("a read that fails at the end of a half-open stream destroys it", async ({ allocator }) => {
  const fail = () => Promise.reject(new RangeError("bad line"));
  for (const read of [
    (from) => readAll(allocator, from, { length: 9 }),
    (from) => readLines(allocator, from, fail),
  ]) {
    const duplex = new Duplex({ read() {} });
    duplex.push("short");
    duplex.push(null);
    expect([(await rejectionOf(read(duplex))).name, duplex.destroyed]).toEqual(["RangeError", true]);
  }
});
