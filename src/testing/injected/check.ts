import { LeakError, type ResourceKind } from "../../common/errors.ts";
import { checkFunction, sizeLimit } from "../../common/options.ts";
import type { Size } from "../../common/size.ts";
import { show } from "../../common/text.ts";
import { throwFailures } from "../../internal/dispose.ts";
import { nextTurn } from "../../platform/clock.ts";
import { builtin, needNode } from "../../platform/node.ts";
import { checkParents, disposeResources, type Optional, type Resources } from "../resources.ts";
import { watchIo } from "./io.ts";
import { watchMemory } from "./memory.ts";
import { Patches } from "./patches.ts";
import { injectedResources } from "./resources.ts";
import { RESOURCE_KINDS, UseLog } from "./use-log.ts";
import { type InCheck, Watcher } from "./watcher.ts";

/** The options of `checkOnlyInjected`. `allocator`, `pool` and `channel` go under the resources that it injects. */
export interface OnlyInjectedOptions extends Optional<Resources> {
  /** The kinds of resource that the function may take by itself. Default: none. */
  allow?: readonly ResourceKind[] | undefined;
  /** How much memory the function may take by itself, in total. Default: 0. */
  maxBytes?: Size | undefined;
}

/** The patches, and how many running checks share them. */
interface Installation {
  readonly watcher: Watcher;
  readonly patches: Patches;
  checks: number;
}

/** What is patched belongs to the whole thread, so this does too. It exists only while a check runs. */
let installed: Installation | undefined;

function install(): Installation {
  const { syncBuiltinESMExports } = builtin("module");
  const patches = new Patches();
  const watcher = new Watcher();
  patches.onRestore(syncBuiltinESMExports);
  patches.onRestore(() => watcher.stop());
  try {
    watchMemory(patches, watcher);
    watchIo(patches, watcher);
    syncBuiltinESMExports();
  } catch (error) {
    patches.restore();
    throw error;
  }
  return { watcher, patches, checks: 0 };
}

function checkKinds(allow: readonly ResourceKind[]): readonly ResourceKind[] {
  if (Array.isArray(allow) && allow.every((kind) => RESOURCE_KINDS.includes(kind))) return allow;
  const kinds = RESOURCE_KINDS.map(show).join(", ");
  throw new TypeError(`checkOnlyInjected: allow must be an array with any of ${kinds}, got ${show(allow)}`);
}

async function runWatched(
  fn: (resources: Resources) => unknown,
  watcher: Watcher,
  inCheck: InCheck,
  parents: Optional<Resources>,
): Promise<void> {
  const { resources, idle } = injectedResources(watcher, inCheck, parents);
  // A new stack: the caller's may have a module loader on it, which would excuse every use.
  await nextTurn();
  try {
    await inCheck(() => fn(resources));
    // Node starts some operations, such as listening, only on the next tick.
    await nextTurn();
    await idle();
  } catch (error) {
    await disposeResources(resources);
    throw error;
  }
  // What `fn` returns may be a block, so leaks are left to the other checks. A stray write is not.
  const failures = await disposeResources(resources);
  throwFailures(
    failures.filter((failure) => !(failure instanceof LeakError)),
    "ending checkOnlyInjected",
  );
}

/**
 * Checks that a function uses only the allocator, the pool and the channel that it is given. It fails if
 * `fn`, anything that it calls or awaits, or a task on that pool takes memory, a thread, a process, a file
 * or the network by itself. It is a tool for tests, not a sandbox.
 *
 * It follows your code as `AsyncLocalStorage` does, and waits for its runs and for one more turn of the event loop.
 * A callback of yours that allokit calls is checked. What the parent resources take is not reported. Your own
 * `inlinePool()` takes no thread, so only its memory is. `uses` has up to 100 lines of each kind, and the message
 * shows five.
 *
 * Of the functions that were saved before the check, it sees `randomBytes`, `createHash`, and those of zlib, files,
 * processes, threads and the network, except `openAsBlob` and `postMessageToThread`. For the synchronous ones it
 * needs `process.binding`, which warns under `--pending-deprecation` and which the permission model refuses. On
 * Node 20 it misses a read of a file's `Blob` that is older than the check.
 *
 * Node's functions are proxies for the whole thread until the last check ends, or for good if `fn` never settles.
 * It calls `syncBuiltinESMExports`, so a mock of Node's modules reaches named imports. The classes, such as
 * `Uint8Array`, are proxies only for the code under test, and not while a module loads or with `allow: ["memory"]`.
 * `instanceof` and `block.constructor === Uint8Array` hold, but these differ:
 *
 * - A class that a module saved as it loaded is not `===` to the global one. So key a table of classes by name.
 * - A class that the code under test saves stays a proxy. If a function fills such a table on its first call, call
 *   it once before. A module that runs again from a cache, as after `jest.resetModules()`, may save one too.
 * - `util.inspect` may print a `Uint8Array` as `TypedArray(2) [Uint8Array]`, and on Node 20 an `ArrayBuffer`
 *   without its contents.
 * - Each class is behind a getter, which node:test's `mock.method` refuses, so make that mock first. If a
 *   concurrent test assigns a mock in a class's place, the check may stop seeing that class.
 *
 * @example await checkOnlyInjected(({ allocator }) => decode(allocator, file));
 * @throws {BudgetExceededError} With each line of your code that took something. They are listed in `uses`.
 */
export async function checkOnlyInjected(
  fn: (resources: Resources) => unknown,
  options?: OnlyInjectedOptions,
): Promise<void> {
  needNode("checkOnlyInjected");
  if ("bun" in process.versions)
    throw new Error(
      "checkOnlyInjected cannot work on Bun, whose async_hooks cannot follow a function. Use Node",
    );
  checkFunction("checkOnlyInjected: fn", fn);
  checkParents("checkOnlyInjected", options, ["allow", "maxBytes"]);
  const { allow = [], maxBytes = 0, ...parents } = options ?? {};
  const log = new UseLog(checkKinds(allow), sizeLimit("checkOnlyInjected: maxBytes", maxBytes));
  installed ??= install();
  const installation = installed;
  installation.checks++;
  try {
    const { watcher } = installation;
    await runWatched(fn, watcher, watcher.begin(log, checkOnlyInjected), parents);
  } finally {
    log.isOpen = false;
    if (--installation.checks === 0) {
      installed = undefined;
      installation.patches.restore();
    }
  }
  const error = log.error();
  if (error !== undefined) throw error;
}
