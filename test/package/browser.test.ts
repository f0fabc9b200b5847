import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { chromium } from "playwright-core";
import { beforeAll, describe, expect, test } from "vitest";
import { bundleForBrowser, findProgram, projectOf, timeout } from "./project.ts";

const project = projectOf("browser");
const executablePath = findProgram("chromium", "chromium-browser", "google-chrome");

test("the heap and the arena take under 5 kB, gzipped", async () => {
  const contents = 'export { arenaAllocator, heapAllocator } from "allokit";';
  const code = await bundleForBrowser(project, {
    stdin: { contents, resolveDir: project.cwd },
    minify: true,
  });
  expect(gzipSync(code).length).toBeLessThan(5000);
});

describe.skipIf(!executablePath)("in Chromium", () => {
  const posted = [];
  const pages = {};

  beforeAll(async () => {
    const code = await bundleForBrowser(project, { entryPoints: ["page.js"] });
    const server = createServer(async (request, response) => {
      if (request.method === "POST") posted.push(await text(request));
      if (request.url === "/isolated") {
        response.setHeader("cross-origin-opener-policy", "same-origin");
        response.setHeader("cross-origin-embedder-policy", "require-corp");
      }
      const isScript = request.url === "/page.js";
      response.setHeader("content-type", isScript ? "text/javascript; charset=utf-8" : "text/html");
      response.end(isScript ? code : "");
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    // Playwright itself turns off the browser's background traffic.
    const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
    for (const name of ["plain", "isolated"]) {
      pages[name] = await browser.newPage();
      await pages[name].goto(`http://127.0.0.1:${server.address().port}/${name}`);
    }
    return () => browser.close().finally(() => server.close());
  }, timeout);

  const inPage = (name, page = pages.plain) =>
    page.evaluate(`import("/page.js").then((page) => page.${name}())`);

  test("each allocator holds text and a list", async () => {
    expect(new Set(await inPage("allocators"))).toEqual(new Set(["é漢 100"]));
  });

  test("shared memory works on an isolated page, and elsewhere says what it needs", async () => {
    expect(await inPage("shared", pages.isolated)).toBe("SharedArrayBuffer");
    expect(await inPage("shared")).toMatch(/isolat/);
  });

  test("large blocks get pages, shared on an isolated page", async () => {
    expect(await inPage("pages")).toEqual(["ArrayBuffer", 0, 7, 0, 0, 300_000]);
    expect(await inPage("pages", pages.isolated)).toEqual(["SharedArrayBuffer", 0, 7, 0, 0, 300_000]);
  });

  test("a reservation waits for a charge to end", async () => {
    expect(await inPage("budgets")).toEqual([
      { reservedBytes: 0, waiting: 1 },
      { reservedBytes: 50, waiting: 0 },
    ]);
  });

  test("a block in WebAssembly memory outlives its growth", async () => {
    expect(await inPage("webAssembly")).toEqual([16, 7, 7]);
  });

  test("mistakes are found, and a leak names the user's function", async () => {
    expect(await inPage("mistakes")).toEqual({
      refusal: expect.stringMatching(/^OutOfMemoryError/),
      doubleFree: expect.stringMatching(/^InvalidFreeError/),
      strayWrite: expect.stringMatching(/^MemoryCorruptedError.*at byte 40/),
      leak: expect.stringMatching(/7 B, allocated at forgetsToFree \(http:.*page\.js:/),
      sweep: expect.stringMatching(/^LeakError: When allocation 2 of 2/),
    });
  });

  test("the pool wrappers work over an inline pool", async () => {
    expect(await inPage("pools")).toEqual({
      results: [2, 4],
      length: 3,
      refusal: expect.stringMatching(/^OutOfMemoryError/),
      cancelled: expect.stringMatching(/^DisposedError/),
    });
  });

  test("queues, the channel wrappers and HTTP work", async () => {
    expect(await inPage("channels")).toEqual({
      selected: { index: 1, value: "é" },
      refusal: expect.stringMatching(/^BudgetExceededError/),
    });
    expect(posted).toEqual([expect.stringContaining("posted")]);
  });

  test("the collections work", async () => {
    expect(await inPage("collections")).toEqual([[["é漢", 7]], [{ x: 0.5 }], 1, [0xc3, 0xa9]]);
  });

  test("the container works", async () => {
    expect(await inPage("wiring")).toBe(5);
  });

  test("what needs Node says so", async () => {
    for (const [name, failure] of await inPage("needingNode"))
      expect.soft(failure).toMatch(`${name} needs Node`);
  });
});
