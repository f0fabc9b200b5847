import type { Program } from "acorn";
import { ignoredNodes } from "./ignored.ts";
import { applyInsertions, type SourceMap } from "./insertions.ts";
import { type Parsed, parseFile } from "./parse.ts";
import { Walker } from "./walker.ts";
import { Writer } from "./writer.ts";

/** In every file that was rewritten, so that it is not done twice. */
const MARK = "/* allokit:sanitized */";

/** How to rewrite one file. */
export interface RewriteOptions {
  readonly overflow: boolean;
  /** From the code to what it was compiled from, with the text of that. */
  readonly inputMap: SourceMap | undefined;
  /** The statement that gives the file its runtime. */
  header(program: Program): string;
}

/** Inserted text could join two statements that only a line break keeps apart. */
function addSemicolons(out: Writer, { tokenStarts, missingSemicolons }: Parsed): void {
  const changed = new Set(out.insertions.filter(({ text }) => text !== "").map(({ at }) => at));
  let next = 0;
  for (const end of missingSemicolons) {
    while ((tokenStarts[next] as number) < end) next++;
    if (changed.has(end) || changed.has(tokenStarts[next] as number)) out.insert(end, ";", end - 1);
  }
}

/** Whether `code` has the checks already. */
export function isRewritten(code: string): boolean {
  return code.includes(MARK);
}

/** Adds the checks to a file. The map leads back to `code`. */
export function rewrite(
  code: string,
  filename: string,
  { overflow, inputMap, header }: RewriteOptions,
): { code: string; map: SourceMap } {
  const parsed = parseFile(code, filename);
  const { program, tokenStarts } = parsed;
  const out = new Writer(filename + code);
  const [first] = program.body;
  if (first !== undefined && !isRewritten(code)) {
    const walker = new Walker(out, { overflow, isIgnored: ignoredNodes(code, inputMap) });
    walker.program(program, /^\uFEFF?#!/.test(code) ? first.start : 0, MARK + header(program));
    addSemicolons(out, parsed);
  }
  return applyInsertions(code, filename, out.insertions, tokenStarts);
}
