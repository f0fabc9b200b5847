import { optionalBuiltin } from "../node.ts";
import { findSanitizer } from "../sanitizer.ts";
import { withSession } from "./session.ts";

/** Whether this much garbage is worth a collection. A large heap takes longer, so it is collected less often. */
export function isWorthCollecting(bytes: number): boolean {
  return bytes >= (optionalBuiltin("v8")?.getHeapStatistics().used_heap_size ?? Infinity) / 2;
}

/**
 * Runs one full garbage collection on this thread, synchronously and with no V8 flag. Dead buffers are
 * freed in the background, so they may be counted until the next collection.
 * Where the runtime has no inspector, or bars it, this does nothing and returns `false`.
 */
export function collectGarbage(): boolean {
  findSanitizer()?.clearCache();
  try {
    return withSession((post) => {
      // Reading a heap profile collects first. `HeapProfiler.collectGarbage` would wait for the event loop.
      // If this succeeds, somebody else is taking a profile, which must go on.
      if (post("HeapProfiler.getSamplingProfile") !== undefined) return true;
      post("HeapProfiler.startSampling", { samplingInterval: 2 ** 30 });
      return post("HeapProfiler.stopSampling") !== undefined;
    });
  } catch {
    return false;
  }
}
