import { randomUUID } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import { checkCount } from "../common/options.ts";
import { messageOf, show } from "../common/text.ts";
import { USAGE_LINES, type Usage } from "../testing/budget.ts";

/** What a baseline keeps of a case. */
export interface BaselineCase {
  readonly name: string;
  /** The mean time of one call. */
  readonly latencyNs: number;
  /**
   * An estimate of the bytes of objects, strings and buffers that one call takes without its allocator.
   *
   * It adds the heap's growth, what `v8.GCProfiler` saw collected, and the largest of three counts outside the
   * heap: `arrayBuffers`, `external`, and what `resize` and `grow` add. A small `Buffer` counts as its share of
   * Node's pool. The tests hold it to within 400 B for a small case, 800 B for a pooled `Buffer`, and 1% for a case
   * of several MB.
   *
   * - It includes anything else that runs on the thread, and may include the scratch memory of your own
   *   `inlinePool()`.
   * - It misses a buffer that only a few calls create, or that is collected during its call, and all that
   *   `checkRetention` misses.
   * - It reads too low for kinds of memory that no one count has together, such as a large string and a
   *   `SharedArrayBuffer`.
   * - On Bun it misses objects, strings and small buffers, and may count a large buffer twice.
   */
  readonly heapBytesPerOp: number;
  /** What one call uses of its resources. */
  readonly usage: Usage;
}

/** The contents of a baseline file. */
export interface Baseline {
  readonly cases: readonly BaselineCase[];
  /** Whether its counts include the scratch memory of tasks, as they do from version 2 on. */
  readonly hasTaskMemory: boolean;
}

const FORMAT = "allokit-baseline";
/** Every later release must read every version up to its own. CONTRIBUTING.md describes each. */
const VERSION = 2;

function toPath(path: string | URL): string {
  if (path instanceof URL) return fileURLToPath(path);
  if (typeof path === "string" && path !== "") return path;
  throw new TypeError(`The path of a baseline must be a string or a file URL, got ${show(path)}`);
}

/** Editors and shells on Windows add a byte-order mark, and some write UTF-16. */
function decode(bytes: Buffer): string {
  const mark = bytes.toString("hex", 0, 2);
  const encoding = mark === "fffe" ? "utf-16le" : mark === "feff" ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding, { fatal: true }).decode(bytes);
}

/** A case with exactly the keys of the format, in their order. */
function checkedCase(value: unknown, index: number): BaselineCase {
  const { name, latencyNs, heapBytesPerOp, usage } = Object(value);
  const where = `cases[${index}]`;
  if (typeof name !== "string") throw new TypeError(`${where}.name must be a string, got ${show(name)}`);
  if (!Number.isFinite(latencyNs) || latencyNs < 0) {
    throw new RangeError(`${where}.latencyNs must be a number, 0 or more, got ${show(latencyNs)}`);
  }
  const lines = USAGE_LINES.map((line) => [line, checkCount(`${where}.usage.${line}`, usage?.[line], 0)]);
  return {
    name,
    latencyNs: Number(latencyNs.toPrecision(4)),
    heapBytesPerOp: checkCount(`${where}.heapBytesPerOp`, heapBytesPerOp, 0),
    usage: Object.fromEntries(lines),
  };
}

function checkedCases(cases: unknown): BaselineCase[] {
  if (!Array.isArray(cases)) throw new TypeError(`cases must be an array, got ${show(cases)}`);
  const checked = cases.map(checkedCase).sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  const twin = checked.find(({ name }, index) => name === checked[index + 1]?.name);
  if (twin !== undefined) throw new RangeError(`two cases are named ${show(twin.name)}`);
  return checked;
}

/** Reads a baseline, or says what is wrong with the file. */
export function readBaseline(location: string | URL): Baseline {
  const path = toPath(location);
  if (!existsSync(path)) throw new Error(`There is no baseline at ${path}. Make one with report.save(path)`);
  const bytes = readFileSync(path);
  let version: number;
  try {
    const file = Object(JSON.parse(decode(bytes)));
    if (file.format !== FORMAT) throw new TypeError(`its "format" is not "${FORMAT}"`);
    version = checkCount("version", file.version, 1);
    if (version <= VERSION) return { cases: checkedCases(file.cases), hasTaskMemory: version >= 2 };
  } catch (cause) {
    const advice = "It was left as it is: restore it, or delete it and save again";
    throw new Error(`${path} is damaged or is no baseline: ${messageOf(cause)}. ${advice}`, { cause });
  }
  throw new Error(
    `${path} is a baseline of version ${version}, and this allokit reads up to ${VERSION}. It was left as it is: upgrade allokit`,
  );
}

/** Replaces a baseline in one step, unless the file there is one that cannot be read. */
export function writeBaseline(location: string | URL, cases: readonly BaselineCase[]): void {
  let path = toPath(location);
  if (existsSync(path)) {
    readBaseline(path);
    path = realpathSync(path);
  }
  const text = JSON.stringify({ format: FORMAT, version: VERSION, cases: checkedCases(cases) }, undefined, 2);
  const draft = `${path}.${randomUUID()}.tmp`;
  mkdirSync(dirname(path), { recursive: true });
  try {
    writeFileSync(draft, `${text}\n`, { flush: true });
    renameSync(draft, path);
  } finally {
    rmSync(draft, { force: true });
  }
}
