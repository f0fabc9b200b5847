import { fileURLToPath } from "node:url";
import { TaskLoadError } from "../../core/errors.ts";
import { messageOf, show } from "../../core/text.ts";
import { isTask, type Task, type TaskAddress } from "../task.ts";

/** The error for a task that cannot be loaded. `why` also says what to do. */
export function loadError({ module, name }: TaskAddress, why: string, options?: ErrorOptions): TaskLoadError {
  const path = module.startsWith("file:///") ? fileURLToPath(module) : module;
  return new TaskLoadError(`Cannot load task ${show(name)} from ${path}: ${why}`, options);
}

/** Lets this thread import TypeScript through tsx, and returns whether that is installed. */
async function registerTsx(): Promise<boolean> {
  for (const format of ["esm", "cjs"]) {
    try {
      ((await import(`tsx/${format}/api`)) as { register(): void }).register();
    } catch (error) {
      if ((error as { code?: unknown }).code === "ERR_MODULE_NOT_FOUND") return false;
      throw error;
    }
  }
  return true;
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

/** Imports the tasks of one thread. */
export class TaskLoader {
  #hasTsx = false;

  /** @throws {TaskLoadError} Whatever went wrong, with the cause. */
  async load(address: TaskAddress): Promise<Task<unknown, unknown>> {
    const isTypeScript = /\.([cm]?ts|tsx)($|[?#])/.test(address.module);
    let exports: Record<string, unknown>;
    try {
      if (isTypeScript) this.#hasTsx ||= await registerTsx();
      exports = await import(address.module);
    } catch (cause) {
      const code = String((cause as { code?: unknown } | undefined)?.code);
      const needsTsx = isTypeScript && !this.#hasTsx && /FILE_EXTENSION|TYPESCRIPT|TYPE_STRIPPING/.test(code);
      const advice = needsTsx
        ? ". This Node cannot run that TypeScript: install tsx, or compile the module"
        : "";
      throw loadError(address, `importing it failed: ${messageOf(cause)}${advice}`, { cause });
    }
    return findTask(exports, address);
  }
}
