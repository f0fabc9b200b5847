import { addSegment, GenMapping, setSourceContent, toEncodedMap } from "@jridgewell/gen-mapping";

/** A source map of version 3. */
export interface SourceMap {
  version: 3;
  sources: string[];
  sourcesContent: string[];
  names: string[];
  mappings: string;
}

/** Text to put in at an offset of the source. It has no line break, so every line keeps its number. */
export interface Insertion {
  readonly at: number;
  text: string;
  /** The offset that a stack names for this text. */
  readonly origin: number | undefined;
}

/** What ends a line of JavaScript. */
export const LINE_BREAK = /\r\n?|[\n\u2028\u2029]/g;

/** Finds lines and columns, both counted from 0. */
export class Lines {
  readonly #starts: number[];

  constructor(source: string) {
    this.#starts = [0, ...Array.from(source.matchAll(LINE_BREAK), (match) => match.index + match[0].length)];
  }

  locate(offset: number): [line: number, column: number] {
    let [low, high] = [0, this.#starts.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if ((this.#starts[middle] as number) <= offset) low = middle;
      else high = middle;
    }
    return [low, offset - (this.#starts[low] as number)];
  }
}

/** Applies the insertions, in their order where offsets are equal. The map has each token and each insertion. */
export function applyInsertions(
  source: string,
  filename: string,
  insertions: readonly Insertion[],
  tokenStarts: readonly number[],
): { code: string; map: SourceMap } {
  const lines = new Lines(source);
  const map = new GenMapping();
  setSourceContent(map, filename, source);
  const tokens = tokenStarts.map((at): Insertion => ({ at, text: "", origin: at }));
  const pieces = [...insertions.filter(({ text }) => text !== ""), ...tokens].sort((a, b) => a.at - b.at);
  let [code, copied, lastLine, shift] = ["", 0, 0, 0];
  for (const { at, text, origin } of pieces) {
    const [line, column] = lines.locate(at);
    if (line !== lastLine) [lastLine, shift] = [line, 0];
    if (origin === undefined) addSegment(map, line, column + shift);
    else addSegment(map, line, column + shift, filename, ...lines.locate(origin));
    code += source.slice(copied, at) + text;
    copied = at;
    shift += text.length;
  }
  const { sources, sourcesContent, names, mappings } = toEncodedMap(map);
  return {
    code: code + source.slice(copied),
    map: { version: 3, sources, sourcesContent, names, mappings } as SourceMap,
  };
}
