// Which frames of a stack are the library's own, whether it is installed, bundled or there twice.
import { optionalBuiltin } from "./node.ts";

/** Where a frame is. */
type Position = readonly [file: string, line: number, column: number];

/** A function that returns its own stack. */
type Marker = () => unknown;

// The build puts these at the very top and bottom of each chunk of the library. A bundler keeps a
// module in one piece, so whatever lies between them is ours.
declare const allokitBegin: Marker;
declare const allokitEnd: Marker;

/** The markers of the chunks, other than this one, that have been loaded. */
const otherChunks = /* @__PURE__ */ new Map<Marker, Marker>();

/** Any copy: its chunks, the code in its threads, or its sources as its source maps name them. */
const ANY_COPY = /allokit-core(-\w+)?\.c?js$|^allokit:|node_modules\/allokit\/(dist|src)\//;

/** The build adds a call of this to each module outside the main chunk. See scripts/bundle.js. */
export function registerChunk(begin: Marker, end: Marker): void {
  otherChunks.set(begin, end);
}

/** A marker's frame in the file that is running, whatever source maps would make of it. */
function frameOf(marker: Marker): Partial<NodeJS.CallSite> {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Reflect.set(Error, "stackTraceLimit", 1);
  Reflect.set(Error, "prepareStackTrace", (_: unknown, sites: unknown[]) => sites[0]);
  const site = Object(marker());
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  return site;
}

function positionOf(marker: Marker): Position {
  const site = frameOf(marker);
  return [site.getFileName?.() ?? "", site.getLineNumber?.() ?? 0, site.getColumnNumber?.() ?? 0];
}

/** A file's URL as a path, and anything else as it is. */
export function asPath(file: string): string {
  return (file.startsWith("file:///") && optionalBuiltin("url")?.fileURLToPath(file)) || file;
}

/** The file that holds the library: its own, or an application's bundle. Packages resolve from there. */
export function libraryFile(): string {
  // Asked for a line number, V8 would first index the whole file.
  return asPath(frameOf(allokitBegin).getFileName?.() ?? "");
}

function spell(file: string): string {
  return asPath(file).replaceAll("\\", "/");
}

/** A test for whether a line of a stack is in the user's code: not ours, not Node's and not native. */
export function userFrameTest(): (frame: string) => boolean {
  const root = /^(.*\/)dist\/allokit-core\.c?js$/.exec(spell(libraryFile()))?.[1];
  // Unless the library is inside a bundle, the name of a file is enough.
  const markers = root ? [] : [[allokitBegin, allokitEnd] as const, ...otherChunks];
  const ranges = markers.map(([begin, end]) => [positionOf(begin), positionOf(end)] as const);
  return (frame) => {
    const [, place, row, offset] =
      /^\s*at (?:async )?(?:.*? \((?=.*\)$))?(.+):(\d+):(\d+)\)?$/.exec(frame) ?? [];
    if (place === undefined || /^(node|ext):/.test(place)) return false;
    const file = spell(place);
    const past = ([, line, column]: Position): number => Number(row) - line || Number(offset) - column;
    // By name first, since Deno may give a source map's line numbers under the bundled file's name.
    if (ANY_COPY.test(file)) return false;
    if (ranges.some(([begin, end]) => spell(begin[0]) === file && past(begin) >= 0 && past(end) <= 0))
      return false;
    return !(root && (file.startsWith(`${root}dist/`) || file.startsWith(`${root}src/`)));
  };
}

/** A frame as a report shows it: with a path, relative to the working directory if it lies there. */
export function shortenFrame(frame: string): string {
  const path = optionalBuiltin("path");
  if (path === undefined) return frame;
  const withPath = frame.replace(/file:\/\/\/\S+(?=:\d+:\d+\)?$)/, asPath);
  const folder = process.cwd() + path.sep;
  return withPath.startsWith(folder) ? withPath.slice(folder.length) : withPath.replace(`(${folder}`, "(");
}
