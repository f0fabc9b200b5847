import { type Options, type Program, parse } from "acorn";

/** A file's tree, and what of its text the tree does not show. */
export interface Parsed {
  readonly program: Program;
  readonly tokenStarts: readonly number[];
  /** Where a statement ends without its semicolon. */
  readonly missingSemicolons: readonly number[];
}

function parseAs(code: string, sourceType: Options["sourceType"]): Parsed {
  const tokenStarts: number[] = [];
  const missingSemicolons: number[] = [];
  const program = parse(code, {
    ecmaVersion: "latest",
    sourceType,
    preserveParens: true,
    onToken: ({ start }) => void tokenStarts.push(start),
    onInsertedSemicolon: (offset) => void missingSemicolons.push(offset),
  });
  return { program, tokenStarts, missingSemicolons };
}

type ParseError = SyntaxError & { pos: number; loc: { line: number; column: number } };

/**
 * Parses CommonJS or an ES module. As in Node, a file that could be either is CommonJS unless its name says otherwise.
 *
 * @throws {SyntaxError} With the file's name and the position.
 */
export function parseFile(code: string, filename: string): Parsed {
  const failures: ParseError[] = [];
  for (const sourceType of /\.m[jt]s$/.test(filename) ? ["module"] : ["commonjs", "module"]) {
    try {
      return parseAs(code, sourceType as Options["sourceType"]);
    } catch (error) {
      failures.push(error as ParseError);
    }
  }
  // The attempt that got further had the right kind.
  const cause = failures.reduce((a, b) => (b.pos >= a.pos ? b : a));
  const place = cause.loc ? `${filename}:${cause.loc.line}:${cause.loc.column + 1}` : filename;
  const reason = cause.message.replace(/ \(\d+:\d+\)$/, "");
  throw new SyntaxError(
    `The sanitizer cannot parse ${place}: ${reason}. It takes JavaScript, so compile TypeScript and JSX first`,
    { cause },
  );
}
