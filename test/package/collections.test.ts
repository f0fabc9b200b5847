import { once } from "node:events";
import { createServer } from "node:http";
import { chromium } from "playwright-core";
import { beforeAll, describe, expect, test } from "vitest";
import { bundleForBrowser, findProgram, projectOf, timeout, tsc, versionsOf } from "./project.ts";

const project = projectOf("collections", versionsOf("typescript", "@types/node"));
const executablePath = findProgram("chromium", "chromium-browser", "google-chrome");

test("a program that imports only the main entry loads none of the new collections", async () => {
  const codeOf = (entry) =>
    bundleForBrowser(project, {
      stdin: { contents: `export * from "${entry}";`, resolveDir: project.cwd },
      treeShaking: false,
    });
  const [main, collections] = [await codeOf("allokit"), await codeOf("allokit/collections")];
  for (const name of [
    "HashMap",
    "HashSet",
    "MultiArrayList",
    "PriorityQueue",
    "ByteWriter",
    "readLines",
    "ColumnGroup",
  ]) {
    expect([name, main.includes(name), collections.includes(name)]).toEqual([name, false, true]);
  }
});

test("the types of keys, values and rows are inferred, through toBlocks too", { timeout }, async () => {
  await tsc(project, "--noEmit", "--module", "nodenext", "types.ts");
});

describe.skipIf(!executablePath)("in Chromium", () => {
  const opened = {};

  beforeAll(async () => {
    const code = await bundleForBrowser(project, { entryPoints: ["page.js"] });
    const server = createServer((request, response) => {
      const isScript = request.url === "/page.js";
      response.setHeader("cross-origin-opener-policy", "same-origin");
      response.setHeader("cross-origin-embedder-policy", "require-corp");
      response.setHeader("content-type", isScript ? "text/javascript; charset=utf-8" : "text/html");
      response.end(isScript ? code : "");
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
    opened.page = await browser.newPage();
    await opened.page.goto(`http://127.0.0.1:${server.address().port}/`);
    return () => browser.close().finally(() => server.close());
  }, timeout);

  const inPage = (call) => opened.page.evaluate(`import("/page.js").then((page) => page.${call})`);

  test.each([false, true])("every collection works (shared memory: %s)", async (isShared) => {
    expect(await inPage(`everyCollection(${isShared})`)).toEqual({
      counts: [
        ["é", 2],
        ["b", 1],
        ["\ufeffc", 1],
      ],
      others: [1, true, 1, 1, 6002, 0xe6],
    });
  });

  test("in a bundle, a leak and a refusal start at the user's function", async () => {
    const frame = expect.stringContaining("forgetsToDispose");
    expect(await inPage("forgetsToDispose()")).toEqual([frame, frame]);
  });
});
