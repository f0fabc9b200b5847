import { builtin } from "../platform/node.ts";

/**
 * Runs one full garbage collection on this thread, synchronously and with no V8 flag. Dead buffers are
 * freed in the background, so they may be counted until the next collection.
 * Where the runtime has no inspector, or bars it, this does nothing and returns `false`.
 */
export function collectGarbage(): boolean {
  try {
    const session = new (builtin("inspector").Session)();
    session.connect();
    // Reading a heap profile collects first. `HeapProfiler.collectGarbage` would wait for the event loop.
    session.post("HeapProfiler.getSamplingProfile", (notSampling) => {
      // A profile that somebody else is taking must go on.
      if (!notSampling) return;
      session.post("HeapProfiler.startSampling", { samplingInterval: 2 ** 30 });
      session.post("HeapProfiler.stopSampling");
    });
    session.disconnect();
    return true;
  } catch {
    return false;
  }
}
