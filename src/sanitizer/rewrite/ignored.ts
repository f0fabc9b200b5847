// Compilers drop comments. So the ignore comments are read from the file that the user wrote, and the nodes that they
// stand above are found through the source map.
import { originalPositionFor, TraceMap } from "@jridgewell/trace-mapping";
import type { AnyNode } from "acorn";
import { LINE_BREAK, Lines, type SourceMap } from "./insertions.ts";

const IGNORE_COMMENT = /^\s*\/[/*]\s*allokit-ignore(?![\w-])/;
const NO_CODE = /^\s*(\/\/|\/\*|\*\s|\*\/|\*?$)/;

/** The first line of code after each ignore comment, by its number from 1. */
function markedLines(text: string): Map<number, string> {
  const marked = new Map<number, string>();
  if (!text.includes("allokit-ignore")) return marked;
  let isMarked = false;
  for (const [index, line] of text.split(LINE_BREAK).entries()) {
    if (IGNORE_COMMENT.test(line)) isMarked = true;
    else if (isMarked && !NO_CODE.test(line)) {
      marked.set(index + 1, line.trim());
      isMarked = false;
    }
  }
  return marked;
}

/** Returns the test for whether a node of `code` starts below an ignore comment. `map` leads to what `code` was compiled from. */
export function ignoredNodes(code: string, map: SourceMap | undefined): (node: AnyNode) => boolean {
  const marked = (map?.sourcesContent ?? []).map((text) => markedLines(text ?? ""));
  const own = markedLines(code);
  if (own.size === 0 && marked.every(({ size }) => size === 0)) return () => false;
  const lines = new Lines(code);
  const trace = map && new TraceMap(map);
  const markedText = (offset: number): string | undefined => {
    const [row, column] = lines.locate(offset);
    if (trace === undefined || own.has(row + 1)) return own.get(row + 1);
    const { source, line } = originalPositionFor(trace, { line: row + 1, column });
    return source === null ? undefined : marked[trace.resolvedSources.indexOf(source)]?.get(line);
  };
  return ({ type, start }) => {
    const text = markedText(start);
    // A compiler puts a `try` of its own around all that follows a `using`.
    if (type === "TryStatement" || type === "BlockStatement")
      return text?.startsWith(code[start] as string) === true;
    return text !== undefined;
  };
}
