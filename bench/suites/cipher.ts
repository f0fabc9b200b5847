import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import {
  closeSync,
  existsSync,
  mkdtempSync,
  openSync,
  readSync,
  rmSync,
  statfsSync,
  statSync,
  writeSync,
} from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Setup, Workload } from "../workload.ts";

/** Backed by memory, so that no disk is measured. */
const FOLDER = "/dev/shm";
const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
const PART_BYTES = 1e6;
const PARTS = 1000;
const OFFSET = 251;

function check(output: string, part: Buffer): void {
  const last = Buffer.alloc(PART_BYTES);
  const file = openSync(output, "r");
  readSync(file, last, { position: (PARTS - 1) * PART_BYTES });
  closeSync(file);
  if (statSync(output).size === PARTS * PART_BYTES && last.equals(part.map((byte) => byte + OFFSET))) return;
  throw new Error("The file was ciphered wrongly");
}

/** Times a whole shell command, start-up included, that ciphers the file `$1` into the new file `$2`. */
function command(line: string): Setup {
  return () => {
    const folder = mkdtempSync(join(FOLDER, "allokit-"));
    const [input, output] = [join(folder, "in"), join(folder, "out")];
    try {
      const part = randomBytes(PART_BYTES);
      // The output is written once beforehand, since a virtual machine is slow to give a page the first time.
      for (const path of [input, output]) {
        const file = openSync(path, "w");
        for (let count = 0; count < PARTS; count++) writeSync(file, part);
        closeSync(file);
      }
      rmSync(output);
      const startMs = performance.now();
      execFileSync("sh", ["-c", line, process.execPath, input, output], { cwd: ROOT });
      const seconds = (performance.now() - startMs) / 1000;
      check(output, part);
      return { figures: { s: seconds } };
    } finally {
      rmSync(folder, { recursive: true });
    }
  };
}

function hasRoom(): boolean {
  if (!existsSync(FOLDER)) return false;
  const { bavail, bsize } = statfsSync(FOLDER);
  return bavail * bsize > 2.1 * PARTS * PART_BYTES;
}

/** The file cipher beside `tr`: through npm, which also checks the build, and as the program alone. */
export const workloads: Workload[] = [
  {
    title: "a file of 1 GB in a memory-backed folder",
    skip: hasRoom() ? undefined : `it needs 2.1 GB free in ${FOLDER}`,
    contenders: {
      "npm start": command(`npm start -- cipher "$1" "$2" --offset ${OFFSET}`),
      node: command(`"$0" build/examples/main.js cipher "$1" "$2" --offset ${OFFSET}`),
      tr: command(String.raw`LC_ALL=C tr '\000-\377' '\373-\377\000-\372' <"$1" >"$2"`),
    },
    ratios: [
      ["npm start", "tr", 1.25],
      ["node", "tr"],
    ],
  },
];
