// npm run bench:sizing: uploads pictures to server.ts, and checks that it stays within plan.ts. It reads Linux's /proc.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { formatBytes } from "allokit";
import sharp from "sharp";
import { launch } from "../service/launch.ts";
import { PLAN } from "./plan.ts";

const CLIENTS = 16;
/** One upload in this many is a small file that decodes to 412 MiB. */
const BOMB_EVERY = 20;
const SAMPLE_MS = 2;

function readProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, "utf8");
  } catch {
    // The process has just ended.
    return "";
  }
}

/** A process's resident memory now, and the most that the kernel has seen. */
function residentOf(pid: string): { now: number; most: number } {
  const status = readProc(`${pid}/status`);
  const field = (name: string): number =>
    1024 * Number(new RegExp(`${name}:\\s*(\\d+)`).exec(status)?.[1] ?? 0);
  return { now: field("VmRSS"), most: field("VmHWM") };
}

const { values } = parseArgs({
  options: { uploads: { type: "string", default: "100" }, "no-ceiling": { type: "boolean" } },
});
if (process.platform !== "linux") throw new Error("This program reads /proc, and so needs Linux");
const uploads = Number(values.uploads);
if (!(uploads >= BOMB_EVERY))
  throw new Error(`--uploads must be ${BOMB_EVERY} or more, got ${values.uploads}`);

const noise = sharp(randomBytes(3 * 750 * 500), { raw: { width: 750, height: 500, channels: 3 } });
const photo = await noise.resize(3000).jpeg({ progressive: true }).toBuffer();
const blank = sharp({ create: { width: 12_000, height: 12_000, channels: 3, background: "white" } });
const bomb = await blank.png({ progressive: true }).toBuffer();

const flags = values["no-ceiling"] ? ["--no-ceiling"] : [];
const server = await launch(new URL("./server.js", import.meta.url), flags, 600_000);
const url = `http://127.0.0.1:${server.port}`;
const pid = await (await fetch(url)).text();

const most = { server: 0, child: 0, total: 0 };
const childPids = new Set<string>();
const sampler = setInterval(() => {
  const own = residentOf(pid);
  let total = own.now;
  for (const childPid of readProc(`${pid}/task/${pid}/children`).match(/\d+/g) ?? []) {
    // Between fork and exec, a child shows its parent's memory.
    if (readProc(`${childPid}/cmdline`).includes("server.js")) continue;
    const child = residentOf(childPid);
    childPids.add(childPid);
    most.child = Math.max(most.child, child.most);
    total += child.now;
  }
  most.server = Math.max(most.server, own.most);
  most.total = Math.max(most.total, total);
}, SAMPLE_MS);

const answers = new Map<string, number>();
let sent = 0;
async function client(): Promise<void> {
  while (sent < uploads) {
    const isBomb = ++sent % BOMB_EVERY === 0;
    const response = await fetch(url, { method: "POST", body: isBomb ? bomb : photo });
    await response.arrayBuffer();
    const answer = `${isBomb ? "bombs" : "photos"} got ${response.status}`;
    answers.set(answer, (answers.get(answer) ?? 0) + 1);
  }
}
await Promise.all(Array.from({ length: CLIENTS }, client)).finally(() => {
  clearInterval(sampler);
  return server.stop();
});

console.log(
  `Node ${process.version}, ${CLIENTS} clients, photos of ${formatBytes(photo.length)}, ${childPids.size} children in all`,
);
for (const [answer, count] of answers) console.log(`${count} ${answer}`);
const rows = [
  ["the server", most.server, PLAN.serverBytes],
  ["one child", most.child, PLAN.maxResidentBytes + PLAN.overshootBytes],
  ["all at once", most.total, PLAN.containerBytes],
] as const;
for (const [what, bytes, planned] of rows)
  console.log(`${what}: ${formatBytes(bytes)} of ${formatBytes(planned)}${bytes > planned ? ", OVER" : ""}`);
const isRight = [...answers.keys()].every((answer) => ["photos got 200", "bombs got 413"].includes(answer));
if (!isRight || most.child === 0 || rows.some(([, bytes, planned]) => bytes > planned)) process.exitCode = 1;
