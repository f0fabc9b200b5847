import { optionalBuiltin } from "../node.ts";

/** One frame of a stack, whether it came from text, from V8's call sites or from a heap profile. */
export interface Frame {
  /** The function's name. It is empty for an anonymous function. */
  readonly name: string;
  /** A path or a URL. It is empty for native code, whose line and column are 0. */
  readonly file: string;
  /** Lines and columns count from 1. */
  readonly line: number;
  readonly column: number;
  /** V8's own object, if the frame came from one. It also knows the receiver. */
  readonly site?: NodeJS.CallSite;
}

/** `name (place)`. Both may contain parentheses, so the place is the longest ending with no stray ")". */
const NAME_AND_PLACE = /^(.*?) \(((?:[^)]|\([^()]*\))*)\)$/;

/** Reads a line of a stack: `at name (file:1:2)`, `at file:1:2` or `at name (<anonymous>)`. */
export function parseFrame(line: string): Frame {
  const text = line.replace(/^\s*at (async )?/, "");
  // The second pattern is for a path that does have a stray ")".
  const [, name = "", place = text] = NAME_AND_PLACE.exec(text) ?? /^(.*?) \((.*)\)$/.exec(text) ?? [];
  const [, file = "", row = 0, column = 0] = /^(.*):(\d+):(\d+)$/.exec(place) ?? [];
  return { name, file, line: +row, column: +column };
}

/** The frame of one of V8's call sites. No source map is applied to it. */
export function frameOf(site: NodeJS.CallSite): Frame {
  return {
    name: site.getFunctionName() ?? "",
    file: site.getFileName() ?? "",
    line: site.getLineNumber() ?? 0,
    column: site.getColumnNumber() ?? 0,
    site,
  };
}

/** `decode (frame.ts:31:27)`, as V8 writes it. */
export function formatFrame({ name, file, line, column }: Frame): string {
  if (file === "") return name;
  return name === "" ? `${file}:${line}:${column}` : `${name} (${file}:${line}:${column})`;
}

/** A file's URL as a path, and anything else as it is. */
export function asPath(file: string): string {
  return (file.startsWith("file:///") && optionalBuiltin("url")?.fileURLToPath(file)) || file;
}

/** A frame as a report shows it: with a path, relative to the working directory if it lies there. */
export function describeFrame(frame: Frame): string {
  const path = optionalBuiltin("path");
  const folder = path === undefined ? "" : process.cwd() + path.sep;
  const file = asPath(frame.file);
  return formatFrame({ ...frame, file: file.startsWith(folder) ? file.slice(folder.length) : file });
}

/** Describes the first of a stack's `    at …` lines. */
export function describeTopFrame(stack: string): string {
  return describeFrame(parseFrame(stack.split("\n", 1)[0] ?? ""));
}
