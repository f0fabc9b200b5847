import { builtin } from "../platform/node.ts";

/**
 * Runs one full garbage collection on this thread, synchronously and with no V8 flag. Dead buffers are
 * freed in the background, so they may be counted until the next collection.
 *
 * @returns `false`, having done nothing, where the runtime has no inspector or bars it.
 */
export function collectGarbage(): boolean {
  let hasCollected = false;
  try {
    const session = new (builtin("inspector").Session)();
    session.connect();
    // Reading a heap profile collects first. `HeapProfiler.collectGarbage` would wait for the event loop.
    session.post("HeapProfiler.getSamplingProfile", (notSampling) => {
      hasCollected = !notSampling;
      // Somebody else's profile must go on.
      if (hasCollected) return;
      session.post("HeapProfiler.startSampling", { samplingInterval: 2 ** 30 });
      session.post("HeapProfiler.stopSampling", (error) => {
        hasCollected = !error;
      });
    });
    session.disconnect();
  } catch {}
  return hasCollected;
}
