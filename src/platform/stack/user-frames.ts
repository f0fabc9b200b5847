// Which frames of a stack are the user's, whether the library is installed, bundled or there twice.
import { type CallSite, callSitesOf, captureCallSite } from "./capture.ts";
import { asPath, describeTopFrame, type Frame, parseFrame } from "./frame.ts";

/** A function that captures a stack of one frame, its own. */
type Marker = (capture: typeof captureCallSite) => CallSite;

// The build puts these at the very top and bottom of each chunk of the library. A bundler keeps a
// module in one piece, so whatever lies between them is ours.
declare const allokitBegin: Marker;
declare const allokitEnd: Marker;

/** The markers of the chunks, other than this one, that have been loaded. */
const otherChunks = /* @__PURE__ */ new Map<Marker, Marker>();

/** No file, Node's and Deno's own, and those of any copy of the library: chunks, threads' code and sources. */
const NOT_USERS = /^$|^(node|ext|allokit):|allokit-core(-\w+)?\.c?js$|node_modules\/allokit\/(dist|src)\//;

/**
 * The functions through which compilers call `[Symbol.dispose]` for `using`: `__disposeResources` in TypeScript and
 * swc, `__callDispose` in esbuild, the method `d` in Babel and oxc, and their inner `next` and `err`. A user's function
 * of such a name is passed over too, if it calls `[Symbol.dispose]` by hand.
 */
const USING_HELPER = /^(next|err)$|(callDispose|dispose_?resources|\.d)$/i;

/** Helpers that iterate or spread, which compilers write into the user's file for older targets. */
const OTHER_HELPER =
  /^(__(read|values|spreadArray|spreadValues|spreadProps|assign|rest)|_(arrayLikeToArray|iterableToArray(Limit)?|unsupportedIterableToArray|toConsumableArray|slicedToArray|objectSpread))$/;

/** Packages of helpers. vite names its own with a NUL byte. */
const HELPER_FILE = /\0|@(oxc-project|babel)[/\\+]runtime|@swc[/\\]helpers|node_modules[/\\]tslib[/\\]/;

/** The build adds a call of this to each module outside the main chunk. See scripts/bundle.js. */
export function registerChunk(begin: Marker, end: Marker): void {
  otherChunks.set(begin, end);
}

/** A marker's frame in the file that is running, whatever source maps would make of it. */
function siteOf(marker: Marker): Partial<NodeJS.CallSite> {
  return Object(callSitesOf(() => marker(captureCallSite))?.[0]);
}

/** The file that holds the library: its own, or an application's bundle. Packages resolve from there. */
export function libraryFile(): string {
  // Asked for a line number, V8 would first index the whole file.
  return asPath(siteOf(allokitBegin).getFileName?.() ?? "");
}

function linesOf(site: CallSite): string[] {
  return String(site.stack).match(/^\s+at .*/gm) ?? [];
}

function pathOf(frame: Frame): string {
  return asPath(frame.file).replaceAll("\\", "/");
}

function isInOrder(a: Frame, b: Frame): boolean {
  return pathOf(a) === pathOf(b) && (a.line - b.line || a.column - b.column) <= 0;
}

/**
 * The rule for whether a frame is the user's: not ours, not Node's and not native. `locate` finds a marker in the
 * same way as the frames were found, since a source map moves both.
 */
function ruleFor(locate: (marker: Marker) => Frame): (frame: Frame) => boolean {
  const root = /^(.*\/)dist\/allokit-core\.c?js$/.exec(pathOf(locate(allokitBegin)))?.[1];
  // Unless the library is inside a bundle, the name of a file is enough.
  const markers = root ? [] : [[allokitBegin, allokitEnd], ...otherChunks];
  const chunks = markers.map((pair) => pair.map(locate) as [Frame, Frame]);
  return (frame) => {
    const path = pathOf(frame);
    const isInPackage = root && (path.startsWith(`${root}dist/`) || path.startsWith(`${root}src/`));
    const isInBundle = chunks.some(([begin, end]) => isInOrder(begin, frame) && isInOrder(frame, end));
    return !(NOT_USERS.test(path) || isInPackage || isInBundle);
  };
}

function locateInText(marker: Marker): Frame {
  return parseFrame(linesOf(marker(captureCallSite))[0] ?? "");
}

/** Returns the rule for frames that come straight from V8, with no source map applied. */
export function userFrameTest(): (frame: Frame) => boolean {
  return ruleFor((marker) => parseFrame(`at ${siteOf(marker)}`));
}

/** The site's `    at …` lines from the user's own frame on, or all of them if none is the user's. */
export function userStack(site: CallSite): string {
  const lines = linesOf(site);
  return lines.slice(Math.max(0, lines.map(parseFrame).findIndex(ruleFor(locateInText)))).join("\n");
}

/** The site without the frames of a compiler's helpers, which may lie in the user's own file. */
export function withoutHelpers(site: CallSite): CallSite {
  const lines = linesOf(site);
  const frames = lines.map(parseFrame);
  // A compiler numbers a helper whose name is taken: `next2`, `next$1`.
  const names = frames.map(({ name }) => name.replace(/\$?\d+$/, ""));
  let isInUsing = false;
  const kept = lines.filter((_, index) => {
    const name = names[index] as string;
    // `await using` calls a synchronous disposer through one more function.
    const isAdapter = /\.(dispose|o)$/.test(name) && names[index + 1] === "next";
    const isHelper = isInUsing && (isAdapter || USING_HELPER.test(name));
    isInUsing = isHelper || /dispose]$/i.test(name);
    return !isHelper && !OTHER_HELPER.test(name) && !HELPER_FILE.test((frames[index] as Frame).file);
  });
  return { stack: kept.join("\n") };
}

/** Whether any frame is the user's. None is when allokit frees a block by itself, on a later turn. */
export function hasUserFrame(site: CallSite): boolean {
  return linesOf(withoutHelpers(site)).map(parseFrame).some(ruleFor(locateInText));
}

/** As `describeCallSite`, but `undefined` if no frame is the user's. */
export function userPlace(site: CallSite): string | undefined {
  return hasUserFrame(site) ? describeCallSite(site) : undefined;
}

/** The user's line, as a report names it. */
export function describeCallSite(site: CallSite): string {
  return describeTopFrame(userStack(withoutHelpers(site)));
}
