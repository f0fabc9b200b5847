import type { AsyncHook, AsyncLocalStorage } from "node:async_hooks";
import type { ResourceKind } from "../../common/errors.ts";
import { builtin } from "../../platform/node.ts";
import { isHiddenUse, memoryTakenBy, type Origin, originOf } from "./origin.ts";
import { type OwnedFrame, StackReader } from "./owners.ts";
import type { Call } from "./patches.ts";
import type { UseLog } from "./use-log.ts";

/** A running check, as the code under test carries it from callback to callback. */
interface Scope {
  /** Its own log, and those of the checks that it runs inside. */
  readonly logs: readonly UseLog[];
  /** Where the check was called. */
  readonly origin: Origin;
}

/** Runs a step as part of a check. */
export type InCheck = <T>(step: () => T) => T;

/** Records a use whose place is already known. */
export type Recorder = (bytes: number) => void;

/** The types of `async_hooks` that mean a resource. They show even if the function was saved before the check. */
const KIND_OF_TYPE: Readonly<Record<string, ResourceKind>> = {
  WORKER: "thread",
  PROCESSWRAP: "process",
  FSREQCALLBACK: "file",
  FSREQPROMISE: "file",
  DIRHANDLE: "file",
  FSEVENTWRAP: "file",
  STATWATCHER: "file",
  TCPWRAP: "network",
  TCPSERVERWRAP: "network",
  PIPECONNECTWRAP: "network",
  PIPESERVERWRAP: "network",
  UDPWRAP: "network",
  GETADDRINFOREQWRAP: "network",
  GETNAMEINFOREQWRAP: "network",
  QUERYWRAP: "network",
  HTTPCLIENTREQUEST: "network",
  HTTP2STREAM: "network",
  HTTP2PING: "network",
};

function kindOf(type: string, frames: readonly OwnedFrame[]): ResourceKind | undefined {
  if (type !== "WRITEWRAP") return KIND_OF_TYPE[type];
  // An HTTP/2 stream writes past its socket's `write`, and Node does not export its class.
  return frames.some(({ file }) => file === "node:internal/http2/core") ? "network" : undefined;
}

const HOOK_FRAME = /^node:.*(async|promise)_hooks$/;

/**
 * Every `subarray` reads a class, and looking for a loader on the stack each time would slow a loop thirtyfold.
 * So the search stops after this many in vain. It starts again when a file is used, as `require` does first.
 */
const STACK_READS = 32;

const NOWHERE: Origin = { frames: [], caller: "user", nodeFunction: undefined, packageName: undefined };

/** Follows the code under test through its callbacks, and gives each use to the check that it belongs to. */
export class Watcher {
  readonly #hooks = builtin("async_hooks", "checkOnlyInjected");
  readonly #scopes: AsyncLocalStorage<Scope> = new this.#hooks.AsyncLocalStorage();
  readonly #stacks = new StackReader();
  /** For each promise, timer and request, the call that made it. */
  readonly #origins = new WeakMap<object, Origin>();
  readonly #hook: AsyncHook;
  #isMuted = false;
  #stackReadsLeft = STACK_READS;

  constructor() {
    const init = (_id: number, type: string, _trigger: number, resource: object): void => {
      const scope = this.#scope();
      const frames = scope && this.#stacks.read(init)?.filter(({ file }) => !HOOK_FRAME.test(file));
      if (scope === undefined || frames === undefined) return;
      const origin = this.#originOf(frames, scope);
      this.#origins.set(resource, origin);
      const kind = kindOf(type, frames);
      if (kind !== undefined && !this.#isMuted) this.#recorder(scope, kind, "Node", frames)?.(0);
    };
    this.#hook = this.#hooks.createHook({ init }).enable();
  }

  /** Starts a check for the caller of `entry`. */
  begin(log: UseLog, entry: Call["entry"]): InCheck {
    const frames = this.#stacks.read(entry)?.filter(({ owner }) => owner === "user");
    // Without stacks every use would pass.
    if (frames === undefined) throw new Error("checkOnlyInjected cannot read stacks here: Error is frozen");
    this.#stackReadsLeft = STACK_READS;
    const scope = { logs: [log, ...(this.#scope()?.logs ?? [])], origin: originOf(frames, NOWHERE) };
    return (step) => this.#scopes.run(scope, step);
  }

  /** Finds the user's line for a use by the caller of `entry`. It is `undefined` if the use does not count. */
  locate(kind: ResourceKind, by: string, entry: Call["entry"]): Recorder | undefined {
    if (kind === "file") this.#stackReadsLeft = STACK_READS;
    const scope = this.#scopeWatching(kind);
    const frames = scope && this.#stacks.read(entry);
    return scope && frames && this.#recorder(scope, kind, by, frames);
  }

  /** Records a use that the library reports of itself, so its own frames are no excuse. */
  recordOwn(kind: ResourceKind, by: string, entry: Call["entry"], bytes: number): void {
    const scope = this.#scopeWatching(kind);
    const frames = scope && this.#stacks.read(entry);
    if (scope === undefined || frames === undefined) return;
    const origin = this.#originOf(frames, scope);
    if (origin.caller !== "loader") for (const log of scope.logs) log.add(kind, by, origin, bytes, 1);
  }

  /** Whether the caller of `entry` is under a check for memory, and is not loading a module. */
  watchesMemoryOf(entry: Call["entry"]): boolean {
    const scope = this.#scope();
    if (!scope?.logs.some((log) => log.wants("memory"))) return false;
    const frames = this.#stackReadsLeft > 0 ? this.#stacks.read(entry) : undefined;
    if (this.#originOf(frames ?? [], scope).caller === "loader") return false;
    if (frames !== undefined) this.#stackReadsLeft--;
    return true;
  }

  /** Runs a step that is recorded as a whole, so the uses inside it are not. */
  muted<T>(step: () => T): T {
    const wasMuted = this.#isMuted;
    this.#isMuted = true;
    try {
      return step();
    } finally {
      this.#isMuted = wasMuted;
    }
  }

  /** Runs a step outside every check, and with it all that the step goes on to do. */
  unwatched<T>(step: () => T): T {
    return this.#scopes.run({ logs: [], origin: NOWHERE }, step);
  }

  stop(): void {
    this.#hook.disable();
    this.#scopes.disable();
  }

  #scope(): Scope | undefined {
    const scope = this.#scopes.getStore();
    return scope?.logs.some((log) => log.isOpen) ? scope : undefined;
  }

  #scopeWatching(kind: ResourceKind): Scope | undefined {
    const scope = this.#isMuted ? undefined : this.#scope();
    return scope?.logs.some((log) => log.wants(kind)) ? scope : undefined;
  }

  #originOf(frames: readonly OwnedFrame[], scope: Scope): Origin {
    return originOf(frames, this.#origins.get(this.#hooks.executionAsyncResource()) ?? scope.origin);
  }

  #recorder(
    scope: Scope,
    kind: ResourceKind,
    by: string,
    frames: readonly OwnedFrame[],
  ): Recorder | undefined {
    const origin = this.#originOf(frames, scope);
    const name = kind === "memory" ? memoryTakenBy(by, frames) : (origin.nodeFunction ?? by);
    if (name === undefined || !isHiddenUse(kind, frames, origin)) return undefined;
    // When Node carries on with an operation by itself, that is not another call.
    const calls = frames.length > 0 && frames.every(({ owner }) => owner === "node") ? 0 : 1;
    return (bytes) => {
      for (const log of scope.logs) log.add(kind, name, origin, bytes, calls);
    };
  }
}
