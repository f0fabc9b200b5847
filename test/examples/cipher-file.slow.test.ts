import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  appendFileSync,
  chmodSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  truncateSync,
} from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { inlinePool, parseBytes, sharedAllocator } from "allokit";
import { checkAllFailures } from "allokit/testing";
import { expect, test } from "vitest";
import { shiftInto } from "../../examples/caesar.ts";
import { cipherFile } from "../../examples/cipher-file/pipeline.ts";
import { progressBar } from "../../examples/cipher-file/progress-bar.ts";
import { shiftInPlace } from "../../examples/cipher-file/shift.ts";
import { folderWith, node, range, root } from "../helpers.ts";
import { until } from "../workers/pools.ts";

const MAIN = join(root, "build/examples/main.js");
const DATA = Buffer.alloc(3_000_001).map((_, index) => index * 7 + (index >> 11));
const cipher = (cwd, line, env) => node([MAIN, "cipher", ...line.split(" ")], { cwd, env });

test.each(["8MiB", "100KiB", "4KiB"])("a file is ciphered exactly under a cap of %s", async (memory) => {
  const cwd = folderWith({ in: DATA });
  const { code, stdout, stderr } = await cipher(cwd, `in out --offset 251 --memory ${memory} --threads 2`);
  expect([code, stderr]).toEqual([0, ""]);
  expect(readFileSync(join(cwd, "out")).equals(DATA.map((byte) => byte + 251))).toBe(true);
  const [, peak] = /\/s\), peak (.*) of .*, no leaks\n$/.exec(stdout);
  expect(parseBytes(peak)).toBeLessThanOrEqual(parseBytes(memory));
});

test("an empty file works, and so does IN as OUT, which keeps its mode and its links", async () => {
  const cwd = folderWith({ empty: "", text: "abc" });
  chmodSync(join(cwd, "text"), 0o600);
  symlinkSync("text", join(cwd, "link"));
  for (const paths of ["empty out", "text text", "link link"])
    expect((await cipher(cwd, `${paths} --offset 1`)).code).toBe(0);
  expect(["out", "text"].map((name) => readFileSync(join(cwd, name), "utf8"))).toEqual(["", "cde"]);
  expect([statSync(join(cwd, "text")).mode & 0o777, lstatSync(join(cwd, "link")).isSymbolicLink()]).toEqual([
    0o600,
    true,
  ]);
});

test("under npm start, paths are relative to where the user is", async () => {
  const folder = folderWith({ in: "a" });
  await cipher(root, "in out --offset 1", { npm_lifecycle_event: "start", INIT_CWD: folder });
  expect(readFileSync(join(folder, "out"), "utf8")).toBe("b");
});

test.each([
  ["missing out --offset 1", /cannot read .*missing: no such file/],
  [". out --offset 1", /cannot read .*not a regular file/],
  ["in nowhere/out --offset 1", /cannot write .*no such file/],
  ["in . --offset 1", /cannot write .*not a regular file/],
  ["in --offset 1", /two paths/],
  ["in out", /--offset is missing/],
  ["in out --offset 256", /--offset must be/],
  ["in out --offset -1", /--offset/],
  ["in out --offset 1 --thread 2", /--thread/],
  ["in out --offset 1 --threads 0", /--threads must be/],
  ["in out --offset 1 --memory 64k", /--memory: .*"64 KiB"/],
  ["in out --offset 1 --memory 100", /--memory: 100 B is too small/],
])("cipher %s fails with one clear line and leaves OUT alone", async (line, message) => {
  const cwd = folderWith({ in: "abc", out: "old" });
  const { code, stdout, stderr } = await cipher(cwd, line);
  expect([code, stdout, stderr.split("\n")]).toEqual([1, "", [expect.stringMatching(message), ""]]);
  expect([readdirSync(cwd).sort(), readFileSync(join(cwd, "out"), "utf8")]).toEqual([["in", "out"], "old"]);
});

test("Ctrl-C gives one line and exit code 130, and leaves OUT alone", async () => {
  const cwd = folderWith({ in: "", out: "old" });
  truncateSync(join(cwd, "in"), 2 ** 30);
  const child = spawn(process.execPath, [MAIN, ..."cipher in out --offset 1 --memory 4KiB".split(" ")], {
    cwd,
    timeout: 20_000,
  });
  const stderr = child.stderr.toArray();
  await until(() =>
    readdirSync(cwd).some((name) => name.endsWith(".tmp") && statSync(join(cwd, name)).size > 0),
  );
  child.kill("SIGINT");
  expect((await once(child, "close"))[0]).toBe(130);
  expect((await stderr).join("")).toMatch(/^error: interrupted; .*out is as it was\n$/);
  expect([readdirSync(cwd).sort(), readFileSync(join(cwd, "out"), "utf8")]).toEqual([["in", "out"], "old"]);
});

test("--help explains the flags", async () => {
  expect(await cipher(root, "--help")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("--memory SIZE"),
  });
});

test("the bar is drawn only on a terminal, and erased at the end", async () => {
  for (const isTTY of [true, false]) {
    const written = [];
    {
      using bar = progressBar({ isTTY, write: (text) => written.push(text) }, 1000);
      await bar(500);
      await bar(501);
    }
    expect(written).toEqual(isTTY ? [`\r[${"#".repeat(15)}${"-".repeat(15)}] 50%`, "\r\x1b[K"] : []);
  }
});

test("the pipeline survives every failure", async () => {
  const folder = folderWith({ in: DATA.subarray(0, 20_000) });
  await using input = await open(join(folder, "in"));
  await using output = await open(join(folder, "out"), "w");
  const job = { input, output, offset: 1, budgetBytes: 8192 };
  await expect(
    checkAllFailures(({ channel, ...rest }) => cipherFile({ ...rest, progress: channel }, job)),
  ).resolves.toBeUndefined();
});

test("four bytes at a time give what the plain cipher gives, wherever the block starts and ends", () => {
  for (const offset of range(256)) {
    for (const start of range(4)) {
      const memory = Uint8Array.from(range(300));
      const expected = memory.slice();
      const end = offset % 5 === 0 ? start + (offset % 7) : 290 + (offset % 4);
      shiftInto(expected.subarray(start, end), memory.subarray(start, end), offset);
      shiftInPlace(memory.subarray(start, end), offset);
      expect(Buffer.compare(memory, expected), `offset ${offset}, from ${start}`).toBe(0);
    }
  }
});

test.each([8 * 2 ** 20, 20_000_003])(
  "a file of %d bytes, which is several ranges, comes out whole",
  async (size) => {
    const data = Buffer.alloc(size, DATA);
    const cwd = folderWith({ in: data });
    expect((await cipher(cwd, "in out --offset 7 --memory 50001 --threads 2")).code).toBe(0);
    shiftInto(data, data, 7);
    expect(readFileSync(join(cwd, "out")).equals(data)).toBe(true);
  },
);

test("an input that grows between two ranges is an error, not a hole in the output", async () => {
  const folder = folderWith({ in: "abc" });
  await using input = await open(join(folder, "in"));
  await using output = await open(join(folder, "out"), "w");
  await using inline = inlinePool();
  let turn = Promise.resolve();
  const run = (...args) => {
    const result = turn.then(() => inline.run(...args));
    turn = result.then(() => appendFileSync(join(folder, "in"), Buffer.alloc(5e6)));
    return result;
  };
  const resources = { allocator: sharedAllocator(), pool: { concurrency: 1, run }, progress: async () => {} };
  await expect(cipherFile(resources, { input, output, offset: 1, budgetBytes: 1e6 })).rejects.toThrow(
    /changed its size/,
  );
});
