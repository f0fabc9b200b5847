import { readFileSync } from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";
import remapping from "@jridgewell/remapping";
import { encodedMappings, FlattenMap } from "@jridgewell/trace-mapping";
import type { Program } from "acorn";
import type { SourceMap } from "./rewrite/insertions.ts";
import { rewrite } from "./rewrite/rewrite.ts";

const MAP_COMMENT = /\/\/[#@] sourceMappingURL=([^\s"'`]+)\s*$/;

/** The text at a `data:` or `file:` URL, if there is any. */
function textAt(url: URL): string | undefined {
  try {
    if (url.protocol === "file:") return readFileSync(url, "utf8");
    const [type = "", data = ""] = url.href.split(/,(.*)/s);
    return type.endsWith(";base64") ? Buffer.from(data, "base64").toString() : decodeURIComponent(data);
  } catch {
    return undefined;
  }
}

/** The map that a comment names, with the paths and the text of its sources. Like Node, it passes over a broken one. */
function loadMap(address: string, filename: string): SourceMap | undefined {
  try {
    const url = new URL(address, pathToFileURL(filename));
    const base = url.protocol === "file:" ? url : pathToFileURL(filename);
    const map = new FlattenMap(textAt(url) as string, base.href);
    const urls = map.resolvedSources.map((source) => new URL(source));
    return {
      version: 3,
      sources: urls.map((source) => (source.protocol === "file:" ? fileURLToPath(source) : source.href)),
      sourcesContent: urls.map((source, index) => map.sourcesContent?.[index] ?? textAt(source) ?? ""),
      names: map.names,
      mappings: encodedMappings(map),
    };
  } catch {
    return undefined;
  }
}

/** Rewrites code that may end in a `sourceMappingURL` comment. The new map then leads to where that one did. */
export function rewriteCompiled(
  code: string,
  filename: string,
  options: { overflow: boolean; header(program: Program): string },
): { code: string; map: SourceMap } {
  const comment = MAP_COMMENT.exec(code);
  const inputMap = comment ? loadMap(comment[1] as string, filename) : undefined;
  if (!comment || !inputMap) return rewrite(code, filename, { ...options, inputMap });
  const result = rewrite(code.slice(0, comment.index), filename, { ...options, inputMap });
  const { sources, sourcesContent, names, mappings } = remapping([result.map, inputMap], () => null);
  return { code: result.code, map: { version: 3, sources, sourcesContent, names, mappings } as SourceMap };
}
