import { messageOf } from "../../common/text.ts";
import { builtin } from "../../platform/node.ts";
import { loadError } from "../../pool/load-error.ts";
import { isTask, type Task, type TaskAddress } from "../../pool/task.ts";

function findTsx(place: string): string | undefined {
  try {
    return builtin("module").createRequire(place).resolve("tsx/package.json");
  } catch {
    return undefined;
  }
}

/** Lets this thread import TypeScript through tsx, and returns whether that is installed. */
async function registerTsx({ importModule, libraryFile }: Modules, module: string): Promise<boolean> {
  const manifest = findTsx(libraryFile) ?? findTsx(module);
  if (manifest === undefined) return false;
  // Resolved by hand: this code has no file to import from, and tsx's CommonJS build cannot register its hooks.
  const { exports, version } = JSON.parse(builtin("fs").readFileSync(manifest, "utf8"));
  for (const format of ["esm", "cjs"]) {
    const api = exports?.[`./${format}/api`]?.import?.default;
    if (api === undefined)
      throw new Error(`TypeScript tasks need tsx 4.19 or later, and ${version} is installed`);
    const url = new URL(api, builtin("url").pathToFileURL(manifest));
    ((await importModule(url.href)) as { register(): void }).register();
  }
  return true;
}

/** How a thread finds modules. */
export interface Modules {
  /** `import()`, which code that was compiled from text does not have. */
  readonly importModule: (url: string) => Promise<Record<string, unknown>>;
  /** The file that holds the pool's copy of the library. */
  readonly libraryFile: string;
}

function findTask(exports: Record<string, unknown>, address: TaskAddress): Task<unknown, unknown> {
  // A CommonJS module's exports lie under `default`.
  const values = [...Object.values(exports), ...Object.values(Object(exports.default))];
  const named = [...new Set(values)].filter(isTask).filter(({ name }) => name === address.name);
  // A module may also re-export a task of the same name from another.
  const own = named.length > 1 ? named.filter(({ module }) => module === address.module) : named;
  if (own.length === 1) return own[0] as Task<unknown, unknown>;
  if (named.length > 1)
    throw loadError(address, "the module exports several tasks of that name. Rename all but one");
  throw loadError(address, "the module does not export it. Export what defineTask returns, at the top level");
}

/** How an error names the code that a worker starts from: by its whole text on a thread, as `[stdin]` in a child. */
const FROM_BOOT_CODE = / imported from (\/?data:text\/javascript,.*|.*\[stdin\]$)/m;

/** Whether the task's own file was not found. If so, the error loses its mention of the importer. */
function trimIfMissing(cause: unknown): boolean {
  if (!FROM_BOOT_CODE.test(messageOf(cause))) return false;
  for (const key of ["stack", "message"]) {
    const error = Object(cause);
    Reflect.set(error, key, String(error[key]).replace(FROM_BOOT_CODE, ""));
  }
  return true;
}

/** Imports the tasks of one thread. */
export class TaskLoader {
  readonly #modules: Modules;
  #hasTsx = false;

  constructor(modules: Modules) {
    this.#modules = modules;
  }

  /** @throws {TaskLoadError} Whatever went wrong, with the cause. */
  async load(address: TaskAddress): Promise<Task<unknown, unknown>> {
    const isTypeScript = /\.([cm]?ts|tsx)($|[?#])/.test(address.module);
    let exports: Record<string, unknown>;
    try {
      if (isTypeScript) this.#hasTsx ||= await registerTsx(this.#modules, address.module);
      exports = await this.#modules.importModule(address.module);
    } catch (cause) {
      if (trimIfMissing(cause)) {
        const advice =
          "Each worker imports that file, so deploy it with the program, outside the main bundle";
        throw loadError(address, `importing it failed: ${messageOf(cause)}. ${advice}`, { cause });
      }
      const code = String((cause as { code?: unknown } | undefined)?.code);
      // In a CommonJS project, Node strips the types and then fails on an `import` or `__filename`.
      const isBeyondNode =
        /FILE_EXTENSION|TYPESCRIPT|TYPE_STRIPPING/.test(code) ||
        cause instanceof SyntaxError ||
        /in ES module scope/.test(messageOf(cause));
      const needsTsx = isTypeScript && !this.#hasTsx && isBeyondNode;
      const advice = needsTsx
        ? ". This Node cannot run that TypeScript: install tsx, or compile the module"
        : "";
      throw loadError(address, `importing it failed: ${messageOf(cause)}${advice}`, { cause });
    }
    return findTask(exports, address);
  }
}
