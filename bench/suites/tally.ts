import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import {
  appendFileSync,
  closeSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Setup, Workload } from "../workload.ts";

const BUILD = fileURLToPath(new URL("../..", import.meta.url));
/** The log takes about 350 MB and some seconds to write, so it is kept for the next run. */
const CACHE = join(BUILD, "../node_modules/.cache");
const ROWS = 6_000_000;
const KEYS = 2_000_000;
const MEMORY = "160MiB";
const DUCKDB_VERSION = "2.0.0-r.1";

/** Of the report that each program must print. */
const REPORT_SHA256 = "591a07d008a97493cc8b81abe4361677b85dfd619a51a7f9c074a0c2f4c58600";

/** Makes a program print its peak resident memory, in KiB, as it ends. */
const PRINT_PEAK =
  'data:text/javascript,process.on("exit", () => console.error(process.resourceUsage().maxRSS))';

function scrambled(number: number): number {
  const first = Math.imul(number ^ (number >>> 16), 0x9e3779b1);
  return Math.imul(first ^ (first >>> 15), 0x85ebca6b) >>> 0;
}

/** Every third row has a key in turn, so that all appear. The other rows have any key. */
function rowAt(row: number): string {
  const key = row % 3 === 0 ? row / 3 : scrambled(row) % KEYS;
  const user = String(scrambled(key)).padStart(10, "0");
  return `${1_767_600_000_000 + row * 7},GET,/users/${user}/me,200,${scrambled(row + 1) % 50_000},eu-west-1\n`;
}

function logFile(): string {
  const path = join(CACHE, "allokit-tally.csv");
  if (existsSync(path)) return path;
  const draft = `${path}.${process.pid}`;
  mkdirSync(CACHE, { recursive: true });
  for (let first = 0; first < ROWS; first += 10_000) {
    appendFileSync(draft, Array.from({ length: 10_000 }, (_, index) => rowAt(first + index)).join(""));
  }
  renameSync(draft, path);
  return path;
}

/** DuckDB is large, so it is no dependency. Its first run installs it outside the project. */
function duckdbFolder(): string {
  const user = process.getuid?.() ?? 0;
  const folder = join(tmpdir(), `allokit-duckdb-${DUCKDB_VERSION}-${user}`);
  if (!existsSync(folder)) {
    const draft = mkdtempSync(`${folder}-`);
    const command = `npm install --prefix . --ignore-scripts --no-audit @duckdb/node-api@${DUCKDB_VERSION}`;
    const { status, stderr } = spawnSync(command, { cwd: draft, shell: true });
    if (status === 0) renameSync(draft, folder);
    rmSync(draft, { recursive: true, force: true });
    if (status !== 0) throw new Error(`DuckDB could not be installed in ${folder}: ${stderr}`);
  }
  // Anyone can write to the temporary folder, and this code is about to run.
  if (statSync(folder).uid !== user) throw new Error(`${folder} belongs to another user`);
  return folder;
}

/** Times a whole program, start-up included, that writes its report to a file: its stdout, or `report`. */
function program(argsFor: (log: string, report: string) => string[]): Setup {
  return () => {
    const path = join(CACHE, `allokit-tally-${process.pid}.tsv`);
    const args = ["--import", PRINT_PEAK, ...argsFor(logFile(), path)];
    const output = openSync(path, "w");
    try {
      const startMs = performance.now();
      const { status, stderr } = spawnSync(process.execPath, args, {
        cwd: BUILD,
        stdio: ["ignore", output, "pipe"],
      });
      const seconds = (performance.now() - startMs) / 1000;
      const digest = createHash("sha256").update(readFileSync(path)).digest("hex");
      if (status !== 0 || digest !== REPORT_SHA256)
        throw new Error(`The report is wrong (${digest}): ${stderr}`);
      return { figures: { s: seconds, "MiB peak resident": Number(stderr) / 1024 } };
    } finally {
      closeSync(output);
      rmSync(path);
    }
  };
}

const tally = program((log) => [
  "examples/main.js",
  "tally",
  log,
  "--key=3",
  "--sum=5",
  `--memory=${MEMORY}`,
]);

/**
 * The tally example beside the usual program, of whose resident memory it should need at most a third. DuckDB has a
 * workload of its own, so that a failure to install it costs no other figure.
 */
export const workloads: Workload[] = [
  {
    title: "a log of 6 million rows with 2 million keys",
    contenders: { tally, "readline and Map": program((log) => ["bench/usual-tally.js", log]) },
    ratios: [["tally", "readline and Map", 2.5]],
  },
  {
    title: "the same log, beside DuckDB on one thread with the same memory limit",
    contenders: {
      tally,
      DuckDB: program((log, report) => ["bench/duckdb-tally.js", duckdbFolder(), log, MEMORY, report]),
    },
    ratios: [["tally", "DuckDB", 1]],
  },
];
