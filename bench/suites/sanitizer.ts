import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { sharedAllocator } from "allokit";
import { type SanitizeOptions, sanitize } from "allokit/sanitizer";
import { testingAllocator, testingPool } from "allokit/testing";
import { buildSync } from "esbuild";
import { PNG } from "pngjs";
import { heldMemory } from "../held-memory.ts";
import type { Setup, Workload } from "../workload.ts";
import { samplesOf } from "./png.ts";

/** A module with all that it imports, and with the checks unless `options` is missing. */
async function load<T>(entry: string, wraps: RegExp | undefined, options?: SanitizeOptions): Promise<T> {
  const entryPoints = [fileURLToPath(import.meta.resolve(entry))];
  const { outputFiles } = buildSync({
    entryPoints,
    bundle: true,
    format: "esm",
    external: ["allokit", "node:*"],
    write: false,
  });
  let code = outputFiles[0]?.text as string;
  const file = new URL("../sanitized.mjs", import.meta.url);
  if (options?.overflow && wraps) code = code.replace(wraps, "// allokit-ignore\n$&");
  writeFileSync(file, options ? sanitize(code, fileURLToPath(file), options).code : code);
  return await import(file.href);
}

/** `wraps` matches the lines that overflow on purpose. `prepare` returns the work to time. */
function sanitized<T>(
  title: string,
  entry: string,
  prepare: (module: T) => () => unknown,
  wraps?: RegExp,
): Workload {
  const contender =
    (options?: SanitizeOptions): Setup =>
    async () => ({ run: prepare(await load<T>(entry, wraps, options)) });
  return {
    title,
    warmupMs: 1000,
    contenders: {
      plain: contender(),
      sanitized: contender({}),
      "with overflow": contender({ overflow: true }),
    },
    ratios: [
      ["sanitized", "plain", 0.25],
      ["with overflow", "plain", 0.25],
    ],
  };
}

type Kernels = typeof import("../parallel-kernels.ts");

async function loadKernel(name: keyof Kernels, options?: SanitizeOptions): Promise<() => Promise<unknown>> {
  const kernels = await load<Kernels>("../parallel-kernels.js", undefined, options);
  return kernels[name](testingAllocator(sharedAllocator()), testingPool());
}

function raceChecks(title: string, name: keyof Kernels): Workload {
  return {
    title: `race checks: ${title}`,
    warmupMs: 1000,
    contenders: {
      plain: async () => ({ run: await loadKernel(name) }),
      sanitized: async () => ({ run: await loadKernel(name, {}) }),
    },
    ratios: [["sanitized", "plain", 0.067]],
  };
}

/** The buffers that are alive after the kernel has run 20 times, its own blocks included. */
function buffersOf(name: keyof Kernels, options?: SanitizeOptions): Setup {
  return async () => {
    const before = heldMemory().arrayBuffers;
    const run = await loadKernel(name, options);
    for (let count = 0; count < 20; count++) await run();
    const figures = { MiB: (heldMemory().arrayBuffers - before) / 2 ** 20 };
    await run();
    return { figures };
  };
}

function raceMemory(title: string, name: keyof Kernels): Workload {
  return {
    title: `memory of race checks: ${title}`,
    contenders: { plain: buffersOf(name), sanitized: buffersOf(name, {}) },
    ratios: [["sanitized", "plain"]],
  };
}

function picture(): PNG {
  return PNG.sync.read(samplesOf(256)[0]?.file as Buffer);
}

/** Code that does little but index typed arrays, with the sanitizer's checks and without them. */
export const workloads: Workload[] = [
  sanitized<typeof import("pako")>(
    "pako deflates and inflates 256 KiB",
    "pako",
    ({ deflate, inflate }) => {
      const { data } = picture();
      return () => inflate(deflate(data));
    },
    /^ *(table\[.*] = c|s\.pending_buf\[.*] = dist);$/gm,
  ),
  sanitized<{ default: typeof import("jpeg-js") }>(
    "jpeg-js encodes and decodes 256 pixels square",
    "jpeg-js",
    ({ default: { encode, decode } }) => {
      const image = picture();
      return () => decode(encode(image, 90).data);
    },
  ),
  sanitized<typeof import("../../examples/png/decode.ts")>(
    "the PNG decoder reads 8 images on a testing allocator",
    "../../examples/png/decode.js",
    ({ decodePng }) => {
      const [allocator, samples] = [testingAllocator(), samplesOf(256)];
      return () => {
        for (const { file } of samples) allocator.free(decodePng(allocator, file).pixels);
      };
    },
  ),
  raceChecks("ciphering 1 MiB in place", "cipher"),
  raceChecks("multiplying matrices", "multiply"),
  raceChecks("counting random keys", "count"),
  raceChecks("reading through a DataView", "add"),
  raceChecks("another view at each access, after an await", "columns"),
  raceMemory("bytes", "cipher"),
  raceMemory("32-bit numbers", "count"),
];
