// The built examples are loaded, so that threads and processes can import their tasks.
import { once } from "node:events";
import { request } from "node:http";
import { gzipSync } from "node:zlib";
import { cappedAllocator, freeListAllocator } from "allokit";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { expressRecipes } from "../../build/examples/recipes/express.js";
import { honoRecipes } from "../../build/examples/recipes/hono.js";
import { poolOf, processesOf } from "../workers/pools.ts";

const MAX_BYTES = 64 * 2 ** 20;

const emptied = (memory) => vi.waitFor(() => expect(memory.stats().remainingBytes).toBe(MAX_BYTES));

/** A cap that must be empty again when the test ends. */
function capOver(Bytes) {
  const buffer = freeListAllocator(new Uint8Array(new Bytes(2 * MAX_BYTES)));
  const memory = cappedAllocator(buffer, { maxBytes: MAX_BYTES });
  onTestFinished(() => emptied(memory));
  return memory;
}

/** A form with one file, as a blob that has a length. */
function formOf(bytes) {
  const form = new FormData();
  form.set("file", new Blob([new Uint8Array(bytes)]));
  return new Response(form).blob();
}

const answerOf = async (response) => `${response.status} ${await response.text()}`;

describe("on Express", () => {
  async function start() {
    const memory = capOver(ArrayBuffer);
    const pool = processesOf({ threads: 1 });
    const server = expressRecipes(memory, pool).set("env", "test").listen(0, "127.0.0.1");
    onTestFinished(() => server.close().closeAllConnections());
    await once(server, "listening");
    const { port } = server.address();
    async function post(path, body, headers) {
      const response = await fetch(`http://127.0.0.1:${port}${path}`, { method: "POST", body, headers });
      const answer = await answerOf(response);
      await emptied(memory);
      return answer;
    }
    return Object.assign(post, { memory, port });
  }

  test("an upload holds room for its parser until its client leaves", async () => {
    const { memory, port } = await start();
    const headers = { "content-length": 1000, "content-type": "multipart/form-data; boundary=x" };
    const upload = request({ host: "127.0.0.1", port, path: "/upload", method: "POST", headers });
    upload.on("error", () => {}).write("--x");
    await vi.waitFor(() => expect(MAX_BYTES - memory.stats().remainingBytes).toBe(3000));
    upload.destroy();
    await emptied(memory);
  });

  test.each([
    ["/upload", "no form", "Send a file"],
    ["/json", "no type", "Send a JSON array"],
    ["/untrusted", "[1,", "Send a JSON array"],
    ["/untrusted", "null", "Send a JSON array"],
  ])("%s answers %j with 400", async (path, body, message) => {
    expect(await (await start())(path, body)).toBe(`400 ${message}`);
  });

  test("multer reads an upload, unless it is too large", async () => {
    const post = await start();
    expect(await post("/upload", await formOf(1000))).toBe("200 1000 bytes");
    expect(await post("/upload", await formOf(9_000_000))).toMatch(/^413 /);
  });

  test("JSON is parsed, unless it is compressed", async () => {
    const post = await start();
    const json = { "content-type": "application/json" };
    expect(await post("/json", "[1, 2, 3]", json)).toBe("200 3 items");
    expect(await post("/json", gzipSync("[]"), { ...json, "content-encoding": "gzip" })).toMatch(/^415 /);
  });

  test("a reply is streamed from the body", async () => {
    expect(await (await start())("/repeat", "ab")).toBe("200 ababab");
  });

  test("a parser that takes too much is stopped, and the next request is served", async () => {
    const post = await start();
    expect(await post("/untrusted", `[${"{},".repeat(5_000_000)}{}]`)).toBe("413 Too large");
    expect(await post("/untrusted", "[1, 2, 3]")).toBe("200 3 items");
  });
});

describe("on Hono", () => {
  function start() {
    const app = honoRecipes(capOver(SharedArrayBuffer), poolOf({ threads: 1 }));
    return async (path, body, headers) =>
      answerOf(await app.request(path, { method: "POST", body, headers }));
  }

  test("formData reads an upload", async () => {
    const form = await formOf(1000);
    expect(await start()("/upload", form, { "content-length": String(form.size) })).toBe("200 1000 bytes");
  });

  test("a body is inflated only as far as its scratch memory", async () => {
    const post = start();
    expect(await post("/gunzip", gzipSync(new Uint8Array(8_000_000)))).toBe("200 8000000 bytes");
    expect(await post("/gunzip", gzipSync(new Uint8Array(9_000_000)))).toBe("413 Too large");
    expect(await post("/gunzip", "plain text")).toBe("400 Not gzip");
  });

  test("a reply is streamed from the body", async () => {
    expect(await start()("/repeat", "ab")).toBe("200 ababab");
  });

  test("a thread changes the body in place", async () => {
    expect(await start()("/invert", Uint8Array.of(255 - 0x68, 255 - 0x69))).toBe("200 hi");
  });
});
