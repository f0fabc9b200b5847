// Decides from a stack who took a resource, and which line of the user's led to it.
import type { ResourceKind } from "../../common/errors.ts";
import type { OwnedFrame } from "./owners.ts";

/** Where a call came from. A callback with none of the user's code on its stack inherits one. */
export interface Origin {
  /** The user's nearest frame and its callers. */
  readonly frames: readonly OwnedFrame[];
  /** The nearest code that is not Node's. */
  readonly caller: Exclude<OwnedFrame["owner"], "node">;
  /** The function of Node's that the caller called, if it has a name. */
  readonly nodeFunction: string | undefined;
  /** The package that the user's line called, if any. */
  readonly packageName: string | undefined;
}

const KEPT_FRAMES = 10;

function packageOf({ file }: OwnedFrame): string | undefined {
  return /.*\/node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(file)?.[1];
}

/** The outermost name among Node's frames, such as `writeFileSync` or `new Worker`. */
function nodeFunctionOf(frames: readonly OwnedFrame[]): string | undefined {
  const frame = frames.findLast(({ file }) => file !== "node:internal/util");
  const name = frame?.name.split(".").at(-1);
  if (!name) return undefined;
  return frame?.site?.isConstructor() ? `new ${name}` : name;
}

/** The origin of the call whose stack is `frames`, in a callback that `inherited` scheduled. */
export function originOf(frames: readonly OwnedFrame[], inherited: Origin): Origin {
  // A module's top-level code runs for whichever test imports it first, so that counts as loading too.
  if (inherited.caller === "loader") return inherited;
  if (frames.some(({ owner }) => owner === "loader")) return { ...inherited, caller: "loader" };
  const callerIndex = frames.findIndex(({ owner }) => owner !== "node");
  if (callerIndex === -1) return inherited;
  const userIndex = frames.findIndex(({ owner }) => owner === "user");
  const inner = userIndex === -1 ? frames : frames.slice(0, userIndex);
  const isTool =
    inner.some(({ owner }) => owner === "tool") || (userIndex === -1 && inherited.caller === "tool");
  const outerPackage = inner.findLast(({ owner }) => owner === "package");
  const packageName = outerPackage && packageOf(outerPackage);
  return {
    frames: userIndex === -1 ? inherited.frames : frames.slice(userIndex, userIndex + KEPT_FRAMES),
    caller: isTool ? "tool" : (frames[callerIndex]?.owner as Origin["caller"]),
    nodeFunction: nodeFunctionOf(frames.slice(0, callerIndex)),
    packageName: userIndex === -1 ? (inherited.packageName ?? packageName) : packageName,
  };
}

/** Whether the use is inside the `heapAllocator` or `sharedAllocator` of another copy of the library. */
function isInHeapAllocator(frames: readonly OwnedFrame[]): boolean {
  return frames
    .slice(0, 2)
    .some(
      ({ owner, site }) => owner === "allokit" && /^(Heap|Shared)Allocator$/.test(site?.getTypeName() ?? ""),
    );
}

/** Whether a use counts against the code under test. `origin` is that of `frames`. */
export function isHiddenUse(kind: ResourceKind, frames: readonly OwnedFrame[], { caller }: Origin): boolean {
  if (caller !== "allokit") return caller === "user" || caller === "package";
  // The rest is the library's bookkeeping, or is announced. No injected resource uses the network.
  if (kind === "network") return frames.some(({ owner }) => owner !== "node");
  return kind === "memory" && isInHeapAllocator(frames);
}

/** Stands for the function that took memory, where only the stack can tell which it was. */
export const INSIDE_NODE = "Node";

/** The hashes and ciphers, which are also streams. */
const CRYPTO_STREAM = /^node:internal\/crypto\/(hash|cipher)$/;

/**
 * What to call a use of memory through the function `by`. It is `undefined` if Node took the memory for
 * itself, as for a socket: that belongs to the file or the network, which `allow` may let through.
 */
export function memoryTakenBy(by: string, frames: readonly OwnedFrame[]): string | undefined {
  if (by === INSIDE_NODE) {
    const [maker, ...callers] = frames.filter(({ file }) => file !== "node:internal/buffer");
    const isRandomBytes = maker?.owner === "node" && maker.name.endsWith("randomBytes");
    return isRandomBytes ? memoryTakenBy("randomBytes", callers) : undefined;
  }
  if (by.endsWith(" push") && CRYPTO_STREAM.test(frames[0]?.file ?? "")) return by;
  for (const { owner, file, name } of frames) {
    if (owner !== "node") break;
    if (file === "node:zlib") return "zlib";
    if (file === "node:stream/consumers") break;
    const passesCallOn = file === "node:internal/util" || name === "Buffer";
    if (!passesCallOn) return undefined;
  }
  return by;
}
