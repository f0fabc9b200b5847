import Module from "node:module";
import { isAbsolute } from "node:path";
import { fileURLToPath } from "node:url";
import { IN_NODE_MODULES, libraryFileTest } from "./own-files.ts";
import { isRewritten } from "./rewrite/rewrite.ts";
import { rewriteCompiled } from "./source-maps.ts";

interface Loaded {
  format?: string | null | undefined;
  source?: string | Uint8Array | null | undefined;
}

type Hook<Result> = (
  name: string,
  context: object,
  next: (name: string, context: object) => Result,
) => Result;

/** What Node 22 adds to `node:module`, and the method through which Node and tsx run CommonJS. */
interface Loader {
  registerHooks(hooks: { resolve?: Hook<object>; load?: Hook<Loaded> }): { deregister(): void };
  stripTypeScriptTypes(code: string, options: object): string;
  prototype: { _compile(code: string, filename: string, format?: string, ...rest: unknown[]): unknown };
}

const loader = Module as unknown as Loader;

/** The JavaScript that Node would make of `code`, or `undefined` if it refuses that. */
function withoutTypes(code: string, path: string): string | undefined {
  const isTransform = Reflect.get(process.features, "typescript") === "transform";
  const { emitWarning } = process;
  // It warns that it is experimental, which Node's own use of it does not.
  process.emitWarning = () => {};
  try {
    return loader.stripTypeScriptTypes(
      code,
      isTransform ? { mode: "transform", sourceMap: true, sourceUrl: path } : {},
    );
  } catch {
    return undefined;
  } finally {
    process.emitWarning = emitWarning;
  }
}

/** A file with its checks. Its `format` is Node's name for it, such as "module" or "commonjs-typescript". */
function rewritten(
  source: string,
  path: string,
  format = "",
): { source: string; format: string | undefined } {
  const script = format.endsWith("typescript") ? withoutTypes(source, path) : source;
  // Node then fails by itself, and names the line.
  if (script === undefined || isRewritten(script)) return { source, format: format || undefined };
  const { code, map } = rewriteCompiled(script, path, { overflow: false, header: () => "" });
  const encoded = Buffer.from(JSON.stringify(map)).toString("base64");
  return {
    source: `${code}\n//# sourceMappingURL=data:application/json;base64,${encoded}`,
    format: format.replace(/-?typescript$/, "") || undefined,
  };
}

/** Makes this thread rewrite each of the project's files as it loads it. */
export function registerHooks(): void {
  if (typeof loader.registerHooks !== "function") {
    throw new Error(
      `allokit/sanitizer/register needs module.registerHooks, which Node ${process.versions.node} does not have. ` +
        "Use Node 22.15 or later, or the plugin for vitest",
    );
  }
  process.setSourceMapsEnabled(true);
  const isLibraryFile = libraryFileTest();
  const isChecked = (path: string): boolean =>
    isAbsolute(path) && !IN_NODE_MODULES.test(path) && !isLibraryFile(path);

  const load: Hook<Loaded> = (url, context, next) => {
    const loaded = next(url, context);
    const { format, source } = loaded;
    if (!url.startsWith("file:") || !source || !/^(module|commonjs)/.test(format ?? "")) return loaded;
    const path = fileURLToPath(url);
    if (!isChecked(path)) return loaded;
    const text = typeof source === "string" ? source : new TextDecoder().decode(source);
    return { ...loaded, ...rewritten(text, path, format as string) };
  };
  let outermost = loader.registerHooks({ load });
  loader.registerHooks({
    // The newest hook sees a file last. Ours must see what a compiler such as tsx has made, whenever that was registered.
    resolve(specifier, context, next) {
      outermost.deregister();
      outermost = loader.registerHooks({ load });
      return next(specifier, context);
    },
  });

  // tsx reads CommonJS by itself, past every hook.
  const compile = loader.prototype._compile;
  loader.prototype._compile = function (code, filename, given, ...rest) {
    const { source, format } = isChecked(filename)
      ? rewritten(code, filename, given)
      : { source: code, format: given };
    return compile.call(this, source, filename, format, ...rest);
  };
}
