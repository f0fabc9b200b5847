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
