import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { cappedAllocator } from "allokit";
import { checkAllAllocationFailures, checkOnlyInjected } from "allokit/testing";
import { test } from "allokit/vitest";
import { describe, expect } from "vitest";
import { readInput } from "../../examples/tally/input.ts";
import { progressLine } from "../../examples/tally/progress-line.ts";
import { report } from "../../examples/tally/report.ts";
import { tally } from "../../examples/tally/tally.ts";
import { folderWith, range, rejectionOf, root } from "../helpers.ts";

const SUMS = { key: 1, sum: 2 };
const manyKeys = (count) =>
  range(count)
    .map((n) => `key-${n},${n}\n`)
    .join("");

/** The report, with `|` for each tab and a space between lines. */
async function reportOf(allocator, log, format = SUMS) {
  using totals = await tally(
    allocator,
    Symbol.asyncIterator in Object(log) ? log : Readable.from([log]),
    format,
  );
  const pieces = [];
  await report(allocator, async (piece) => void pieces.push(Buffer.from(piece)), totals, {
    hasSums: "sum" in format,
  });
  return String(Buffer.concat(pieces)).trimEnd().replaceAll("\t", "|").replaceAll("\n", " ");
}

test.for([
  ["equal counts, in order of first appearance", "z,1\nb,2\na,3\nb,4\nm,5", "b|2|6 z|1|1 a|1|3 m|1|5"],
  ["a BOM, CRLF and empty rows", '\ufeffa,1\r\n\r\n,\r\n \t\r\n"",""\r\na,2\r\n\r\n', "a|2|3"],
  [
    "quoted fields",
    '"a,b","1"\n"say ""hi""",2\n"c",3,"x,""y"\nc,4\n5" pipe,5\n"""",6',
    'c|2|7 a,b|1|1 say "hi"|1|2 5" pipe|1|5 "|1|6',
  ],
  ["spaces around a quoted field or a number", 'x, "1" \n "x" , 2 ', "x|2|3"],
  ["any UTF-8, and an empty key", "é,1\n漢🙂,2\n,3\né,4", "é|2|5 漢🙂|1|2 |1|3"],
  [
    "negative and decimal sums, exactly",
    "a,0.1\na,.2\nb,-1.25\nb,+3\nc,1.10\nc,-1.1\nd,−2.\nd,-0",
    "a|2|0.3 b|2|1.75 c|2|0 d|2|-2",
  ],
  [
    "exponents and long numbers",
    "a,1e3\na,2.5E-1\nb,9007199254740991\nc,0.30000000000000004",
    "a|2|1000.25 b|1|9007199254740991 c|1|0.3",
  ],
  ["many cents", "a,0.01\n".repeat(10_000), "a|10000|100"],
  ["control characters in a key", 'a\tb,1\n"\x1b[2J\r",2', "a\\tb|1|1 \\x1b[2J\\x0d|1|2"],
  ["an empty file", "", ""],
])("it reads %s", async ([, log, expected], { allocator }) => {
  expect(await reportOf(allocator, log)).toBe(expected);
});

test("the header is the first row that is not empty, and the sum is optional", async ({ allocator }) => {
  expect(await reportOf(allocator, "\nn;who\n1;a,b\n2;a,b", { key: 2, header: true, delimiter: ";" })).toBe(
    "a,b|2",
  );
  expect(await reportOf(allocator, '1 "a b" 2\n3  4', { key: 2, sum: 3, delimiter: " " })).toBe(
    "a b|1|2 |1|4",
  );
});

test.for([
  ["a,1\n\nb\n", "line 3: the row is too short: it has 1 column, and column 2 is needed"],
  ["a,1\na,n/a", '"n/a"; write it like -1234.5'],
  ["a;1", "try --delimiter ';'"],
  [
    "who,bytes\na,1",
    'line 1: the sum in column 2 is not a number: "bytes"; if this row names the columns, pass --header',
  ],
  ...["", "-", ".", "1.2.3", "0x10", "Infinity", "1 000", "12kB", '"1,5"'].map((sum) => [
    `a,1\na,${sum}`,
    "line 2: the sum in column 2 is not a number",
  ]),
  ["a,1e308\na,1e308", "line 2: the sum is too large"],
  ['a,1\na,1,"two\nlines\nb,2\n', "line 2: a quote is left open"],
  ['a,1,"two\nlines","open\n\nb,2', "line 2: a quote is left open"],
  ['a,1,"open\nb,2\nc,3,"x"', 'line 1: a quote is left open, or "x\\"" follows it on line 3'],
  ['a,1,"two\r\nlines"\r\nb', "line 3: the row is too short"],
  ["1;a", "try --delimiter ';'"],
  ['a,1,"x""', "line 1: a quote is left open"],
  ['"a"b,1', 'line 1: a closing quote is followed by "b,1"'],
  ["a,1\rb,2\r", "line 1: it has a CR with no LF"],
  [Buffer.from("\ufeff漢", "utf16le"), "UTF-16"],
  [Buffer.from("a,1\n", "utf16le"), "UTF-16"],
  [Buffer.from("\ufeffa,1\n", "utf16le").swap16(), "UTF-16"],
])("a bad log gets its cause and its line (%#)", async ([log, message], { allocator }) => {
  await expect(reportOf(allocator, log)).rejects.toThrow(message);
});

/** The log cut in two at each byte, and then as single bytes. */
function* cutsOf(log) {
  const bytes = Buffer.from(log);
  for (const at of range(bytes.length)) yield Readable.from([bytes.subarray(0, at), bytes.subarray(at)]);
  yield Readable.from(Array.from(bytes, (byte) => Buffer.of(byte)));
}

const HEADED = { ...SUMS, header: true };

test.for([
  ["a line break in an unused cell", 'a,1,"x\n\n,""\r\nb,2",y\r\na,2', SUMS, "a|2|3"],
  ["a line break before the key", '"x\ny",a,"\n",1\n,a,,2', { key: 2, sum: 4 }, "a|2|3"],
  [
    "a line break in the key, as it is",
    '"a\nb",1\n"a\r\nb",2\r\n"a\nb",3\r\n"""\n\ufeff\n",4',
    SUMS,
    'a\\x0ab|2|4 a\\x0d\\x0ab|1|2 "\\x0a\ufeff\\x0a|1|4',
  ],
  ["a line break in a sum before the key", '"1.5\r\n","a""b"\n2,a"b', { key: 2, sum: 1 }, 'a"b|2|3.5'],
  ["a header of two lines, and a key that starts like it", '"a\nb",n\n"a\nb",1', HEADED, "a\\x0ab|1|1"],
  ["joined files", '\ufeffa,1\r\n\ufeffa,2\r\n\ufeff\ufeff"a",3\n\ufeff\n\ufeff', SUMS, "a|3|6"],
  ["joined files with headers", '\ufeff"k",n\r\na,1\r\n\ufeff"k",n\na,2\n"k",n\n\ufeffa,3', HEADED, "a|3|6"],
  ["a repeated header of two lines", '"k\nk",n\na,1\n\ufeff"k\nk",n\na,2', HEADED, "a|2|3"],
  [
    "a key that is the same as a header of one column",
    "k\nk\n\ufeffk\na",
    { key: 1, header: true },
    "k|1 a|1",
  ],
  ["a BOM inside a key", "a\ufeffb,1,x\nab,2", SUMS, "a\ufeffb|1|1 ab|1|2"],
  ["ragged rows with no header", "a,1\na,2,x,y,z\na,3,x", SUMS, "a|3|6"],
  ["empty cells past the header, and short rows", 'k,n,note\na,1,x,, ,""\na,2', HEADED, "a|2|3"],
  ["semicolons inside cells", "a;b,1\nc;1,5", SUMS, "a;b|1|1 c;1|1|5"],
  ["what looks like a decimal comma, given the delimiter", "a;1,5", { ...SUMS, delimiter: "," }, "a;1|1|5"],
])("it reads %s, however the chunks fall", async ([, log, format, expected], { allocator }) => {
  for (const chunks of cutsOf(log)) expect(await reportOf(allocator, chunks, format)).toBe(expected);
});

test.for([
  [
    "k,n\na,5\na,1,200",
    HEADED,
    "line 3: the row is wider than the header, which ends at column 2; put quotes",
  ],
  ['k,n\na,1,,"x\n"', HEADED, "the row is wider than the header"],
  ["k;n\nSmith, J;1", { key: 1, header: true }, "ends at column 1; try --delimiter ';'"],
  ["k;n\r\nAnn;12,50\r\n", HEADED, 'line 2: "Ann;12,50" seems to have a decimal comma'],
  ["k;n, EUR\nAnn;12,50", HEADED, 'line 2: "Ann;12,50" seems to have a decimal comma'],
  ["Ann;12,50", SUMS, "seems to have a decimal comma; try --delimiter ';', or --delimiter ,"],
  ["Ann;12\nSmith, J;-1.207,25;x", { key: 1 }, /line 2: .* decimal comma/],
  ["12,50\tAnn", { key: 1 }, "decimal comma; try --delimiter '\\t'"],
  ["Ann;12,50", { ...SUMS, delimiter: ";" }, /not a number: "12,50"; .* decimal comma/],
  ["k,n\na,1\n\ufeffn,k\n1,a", { key: 1, header: true }, "line 3: a BOM starts another file here"],
  ["a,1,x\nb,1,x\ufeffc,2,y", SUMS, "line 2: a BOM starts another file in this line"],
  ["a,1\ufeffa,2", SUMS, 'not a number: "1<BOM>a"'],
])("what would give a wrong report is refused (%#)", async ([log, format, message], { allocator }) => {
  await expect(reportOf(allocator, log, format)).rejects.toThrow(message);
});

test("a row of many lines has at most 16 MiB, and only its key counts against the cap", async ({
  allocator,
}) => {
  const capped = cappedAllocator(allocator, { maxBytes: "16 KiB" });
  const lines = (count) => `${"x".repeat(1023)}\n`.repeat(count);
  expect(await reportOf(capped, `a,1,"${lines(16_383)}"\n`.repeat(2))).toBe("a|2|2");
  await expect(reportOf(capped, `a,1\na,1,"${lines(16_384)}"`)).rejects.toThrow(
    "line 2: the row is longer than 16 MiB; is a quote left open?",
  );
  await expect(reportOf(capped, `a,1\n"${lines(20)}`)).rejects.toThrow("with a quote open since line 2");
});

test("past its cap it says how many keys fitted, and that many do fit", async ({ allocator }) => {
  const capped = cappedAllocator(allocator, { name: "log", maxBytes: 20_000 });
  const error = await rejectionOf(reportOf(capped, manyKeys(1000)));
  const fitted = Number(/only (\d+) keys fitted/.exec(error.message)[1]);
  expect([error.code, error.budget, fitted > 400]).toEqual(["ERR_OUT_OF_MEMORY", "log", true]);
  using totals = await tally(capped, Readable.from([manyKeys(fitted)]), SUMS);
  expect(totals.size).toBe(fitted);
});

test("its core survives every allocation failure, and takes only what was injected", async () => {
  const chunks = [manyKeys(9), '"a""', 'b",1'].map((chunk) => Buffer.from(chunk));
  const run = async (allocator) => {
    using totals = await tally(allocator, Readable.from(chunks), SUMS);
    expect(totals.size).toBe(10);
  };
  await checkAllAllocationFailures(run);
  await checkOnlyInjected(({ allocator }) => run(allocator));
});

test("a file is unzipped by its content, and one that is cut off or damaged is named", async ({
  allocator,
}) => {
  // Stored and not compressed, so that it takes several reads.
  const log = `a,1,${"x".repeat(1000)}\n`.repeat(3000);
  const zipped = gzipSync(log, { level: 0 });
  const folder = folderWith({
    "plain.gz": log,
    "zipped.csv": Buffer.concat([zipped, gzipSync("b,2")]),
    cut: zipped.subarray(0, -4),
    damaged: Buffer.concat([zipped.subarray(0, -8), Buffer.alloc(8)]),
  });
  const seen = [];
  const read = (name) =>
    reportOf(
      allocator,
      readInput(join(folder, name), async (progress) => void seen.push(progress)),
    );
  expect(await read("plain.gz")).toBe("a|3000|3000");
  expect(seen.at(-1)).toEqual({ readBytes: log.length, totalBytes: log.length });
  expect(await read("zipped.csv")).toBe("a|3000|3000 b|1|2");
  await expect(read("cut")).rejects.toThrow("the gzip data is cut off");
  await expect(read("damaged")).rejects.toThrow("the gzip data is damaged");
  await expect(read("missing")).rejects.toThrow(/cannot read .*missing: no such file/);
  await expect(read(".")).rejects.toThrow(/cannot read .*directory/);
});

test.for([
  ["a small member", gzipSync("a,1\n"), 1],
  ["a member that unzips to many chunks", gzipSync(`a,1,${"x".repeat(1019)}\n`.repeat(4000)), 4000],
])("after %s, only zeros may follow a zero byte", async ([, member, rows], { allocator }) => {
  const read = (...rest) => {
    const folder = folderWith({ log: Buffer.concat([member, ...rest]) });
    return reportOf(
      allocator,
      readInput(join(folder, "log"), async () => {}),
    );
  };
  // The second count ends the zeros where a read ends.
  for (const count of [1, 2 ** 20 - member.length, 3_000_000]) {
    expect(await read(Buffer.alloc(count))).toBe(`a|${rows}|${rows}`);
    for (const rest of [member, Buffer.from("a")])
      await expect(read(Buffer.alloc(count), rest)).rejects.toThrow("more data follows a zero byte");
  }
  await expect(read(Buffer.from("a,1\n"))).rejects.toThrow("the gzip data is damaged");
  await expect(read(Buffer.from("a"))).rejects.toThrow("the gzip data is cut off");
});

test.for([
  ["", ""],
  ["a", "a|1"],
  ["\x1fa", "\\x1fa|1"],
])("a file of %j is read as text", async ([log, expected], { allocator }) => {
  const chunks = readInput(join(folderWith({ log }), "log"), async () => {});
  expect(await reportOf(allocator, chunks, { key: 1 })).toBe(expected);
});

test.for([
  [true, 4096, "\rread 1 KiB (25%)\x1b[K\r\x1b[K"],
  [true, 0, "\rread 1 KiB\x1b[K\r\x1b[K"],
  [false, 4096, ""],
])("progress shows on a terminal only, and is erased (%#)", async ([isTTY, totalBytes, expected]) => {
  let shown = "";
  {
    using progress = progressLine({ isTTY, write: (part) => (shown += part) });
    await progress({ readBytes: 1024, totalBytes });
  }
  expect(shown).toBe(expected);
});

describe("the command", () => {
  async function run(args, feed = (child) => child.stdin.end(), env = {}) {
    const options = { cwd: root, timeout: 25_000, env: { ...process.env, ...env } };
    const child = spawn(process.execPath, ["build/examples/main.js", "tally", ...args.split(" ")], options);
    child.stdin.on("error", () => {});
    feed(child);
    const [stdout, stderr, [code]] = await Promise.all([
      text(child.stdout).catch(() => ""),
      text(child.stderr),
      once(child, "close"),
    ]);
    return { code, stdout, stderr };
  }

  test("prints only the report, from a file where npm was started", async () => {
    const env = {
      npm_lifecycle_event: "start",
      INIT_CWD: folderWith({ "log.tsv": "n\twho\n1\ta\n2.5\tb\n3\tb\n4\tc\n" }),
    };
    const result = await run("log.tsv --key 2 --sum 1 --top 2 --header --delimiter \\t", undefined, env);
    expect(result).toEqual({ code: 0, stdout: "b\t2\t5.5\na\t1\t1\n", stderr: "" });
  });

  test("reads gzip from stdin, and prints a long report whole", async () => {
    const { code, stdout } = await run("- --key 1", ({ stdin }) => stdin.end(gzipSync(manyKeys(20_000))));
    expect([code, stdout === manyKeys(20_000).replace(/,\d+/g, "\t1")]).toEqual([0, true]);
  });

  test("past --memory it fails with no report, though stdin stays open", async () => {
    expect(
      await run("- --key 1 --memory 16KiB", ({ stdin }) => stdin.write(gzipSync(manyKeys(2000)))),
    ).toEqual({
      code: 1,
      stdout: "",
      stderr: expect.stringMatching(
        /^error: out of memory: only \d+ keys fitted\. Budget "--memory" refused .*\n$/,
      ),
    });
  });

  test("ends quietly when its reader leaves early", async () => {
    const leave = ({ stdin, stdout }) => [stdout.destroy(), stdin.end(manyKeys(20_000))];
    expect(await run("- --key 1", leave)).toMatchObject({ code: 0, stderr: "" });
  });

  test.for([
    ["-", "--key is missing"],
    ["- --key 0", "--key must be a whole number from 1"],
    ["- --key 1 --delimiter ab", "--delimiter must be one ASCII character"],
  ])("refuses %s", async ([args, message]) => {
    expect(await run(args)).toEqual({ code: 1, stdout: "", stderr: expect.stringContaining(message) });
  });
});
