// What is resident under a cap, each in a process of its own.
import { describe, expect, test } from "vitest";
import { exec, script } from "../helpers.ts";

const START = `import * as allokit from "allokit";
  import { FILLS, fillScratch } from "./build/bench/fills.js";
  const MiB = 2 ** 20, rss = () => process.memoryUsage.rss() / MiB, peak = () => process.resourceUsage().maxRSS / 1024;
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));`;

async function figuresOf(source, flags) {
  const { stdout, stderr } = await script(`${START}\n${source}`, flags);
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

describe.each([false, true])("pages with shared: %s", (shared) => {
  test("collections of different kinds in turn stay within 1.3 times their cap, and a collection returns it", async () => {
    const source = `const cap = allokit.cappedAllocator(allokit.pageAllocator({ shared: ${shared} }), { maxBytes: "128 MiB" });
      const start = rss();
      for (const name of ["list", "keys", "whole", "medium", "list"]) FILLS[name](cap);
      const most = peak() - start;
      await sleep(1);
      gc(); gc();
      console.log(JSON.stringify([most, rss() - start]));`;
    const [most, left] = await figuresOf(source, ["--expose-gc"]);
    expect(most).toBeGreaterThan(120);
    expect(most).toBeLessThan(1.3 * 128);
    expect(left).toBeLessThan(32);
  });

  test("a block that is freed or grown while it is written does not crash the process", async () => {
    const source = `import { once } from "node:events"; import fs from "node:fs"; import net from "node:net"; import os from "node:os";
      const folder = fs.mkdtempSync(os.tmpdir() + "/allokit-");
      const server = net.createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
      await once(server, "listening");
      const writers = [
        (block) => fs.promises.writeFile(folder + "/a", block),
        (block) => new Promise((end) => fs.writeFile(folder + "/b", block, end)),
        (block) => new Promise((end) => fs.write(fs.openSync(folder + "/c", "w"), block, end)),
        (block) => once(fs.createWriteStream(folder + "/d").end(block), "close"),
        async (block, misuse) => { const socket = net.connect(server.address().port, "127.0.0.1"); await once(socket, "connect"); socket.end(block); misuse(); await once(socket, "close"); },
      ];
      let ended = 0;
      for (const write of writers) for (const grows of [false, true]) {
        let pages = allokit.pageAllocator({ shared: ${shared} }), block = pages.alloc(Buffer, 32 * MiB);
        const misuse = () => { pages.free(grows ? pages.realloc(block, 40 * MiB) : block); pages = block = undefined; };
        const writing = write(block, misuse).catch(() => {});
        if (write.length === 1) misuse();
        for (let turn = 0; turn < 3; turn++) await sleep(0).then(gc);
        // A file stream never closes once it has been given an emptied block.
        await Promise.race([writing, sleep(1000)]);
        ended++;
      }
      fs.rmSync(folder, { recursive: true });
      console.log(ended);
      process.exit();`;
    expect(await figuresOf(source, ["--expose-gc"])).toBe(10);
  });
});

test("shared blocks that stay on one thread do not pile up", async () => {
  const source = `const shared = allokit.sharedAllocator(), start = rss();
    for (let round = 0; round < 60; round++) shared.free(shared.realloc(shared.alloc(Uint8Array, 4 * MiB).fill(1), 8 * MiB).fill(1));
    console.log(peak() - start);`;
  expect(await figuresOf(source)).toBeLessThan(128);
});

test("runs of different kinds in turn stay within 1.5 times their maxBytes, and an idle thread gives that back", async () => {
  const source = `const pool = allokit.workerPool({ threads: 1 });
    // The thread's own heap and compiled code are no part of it.
    for (const name of ["keys", "list"]) await pool.run(fillScratch, name, { maxBytes: "4 MiB" });
    const start = rss();
    for (const name of ["whole", "small", "keys", "medium", "list", "small", "small"]) await pool.run(fillScratch, name, { maxBytes: "64 MiB" });
    const most = peak() - start;
    for (let tries = 0; tries < 50 && rss() - start > 32; tries++) await sleep(100);
    console.log(JSON.stringify([most, rss() - start, pool.stats().restarts]));`;
  const [most, left, restarts] = await figuresOf(source);
  expect([most > 60, restarts]).toEqual([true, 0]);
  expect(most).toBeLessThan(1.5 * 64);
  expect(left).toBeLessThan(32);
});

test("freed pages are unmapped even if the engine was in the middle of a collection", async () => {
  // About one run in 30 meets that.
  const source = `const pool = allokit.workerPool({ threads: 1 });
    await pool.run(fillScratch, "small", { maxBytes: "4 MiB" });
    const start = rss();
    for (let round = 0; round < 25; round++)
      for (const name of ["whole", "medium", "whole", "small"]) await pool.run(fillScratch, name, { maxBytes: "64 MiB" });
    console.log(peak() - start);`;
  expect(await figuresOf(source)).toBeLessThan(1.5 * 64);
});

test.skipIf(process.platform !== "linux").each(["-d 1048576", "-v 4000000"])(
  "it works under ulimit %s",
  async (limit) => {
    const source = `${START} const pages = allokit.pageAllocator();
    console.log(Array.from({ length: 50 }, () => pages.realloc(pages.alloc(Uint8Array, MiB / 2).fill(1), MiB)).filter((block) => block[0] === 1).length);`;
    const command = `ulimit ${limit}; exec "$0" --input-type=module -e "$1"`;
    expect(await exec("sh", ["-c", command, process.execPath, source])).toMatchObject({
      code: 0,
      stdout: "50\n",
    });
  },
);

test("a memory limit, a collection between runs and a trickle of tiny tasks change none of that", async () => {
  const source = `const pool = allokit.workerPool({ threads: 1 });
    const { playSteps } = await import("./test/fixtures/scratch-steps.js"), { collect } = await import("./test/fixtures/tasks.js");
    await pool.run(playSteps, [], { maxMemoryBytes: "1 GiB" });
    await pool.run(collect);
    const start = rss();
    for (let run = 0; run < 8; run++) {
      await pool.run(fillScratch, "medium", { maxBytes: "64 MiB", maxMemoryBytes: "1 GiB" });
      if (run % 3 === 2) await pool.run(collect);
    }
    const most = peak() - start;
    for (let tries = 0; tries < 50 && rss() - start > 32; tries++) await sleep(100).then(() => pool.run(playSteps, [["alloc", 1]]));
    console.log(JSON.stringify([most, rss() - start]));`;
  const [most, left] = await figuresOf(source, ["--expose-gc"]);
  expect(most).toBeLessThan(1.5 * 64);
  expect(left).toBeLessThan(32);
});

test("the pages of shared allocators that were dropped do not pile up", async () => {
  const source = `const start = rss();
    for (let job = 0; job < 20; job++) {
      ((pages) => pages.free(pages.alloc(Uint8Array, 32 * MiB).fill(1)))(allokit.pageAllocator({ shared: true }));
      await sleep(0);
    }
    console.log(peak() - start);`;
  expect(await figuresOf(source)).toBeLessThan(128);
});

test.skipIf(process.platform !== "linux")(
  "a limited address space is left to WebAssembly modules",
  async () => {
    const source = `${START} const pages = allokit.pageAllocator(), blocks = Array.from({ length: 500 }, () => pages.alloc(Uint8Array, 300_000));
    console.log(blocks.length, new WebAssembly.Memory({ initial: 1 }).buffer.byteLength);`;
    const command = 'ulimit -v 16000000; exec "$0" --input-type=module -e "$1"';
    expect(await exec("sh", ["-c", command, process.execPath, source])).toMatchObject({
      stdout: "500 65536\n",
    });
  },
);
