import { threadSlackBytes } from "../../allocator/pages/slack.ts";
import { collectGarbage } from "../../platform/inspector/collect-garbage.ts";
import { withSession } from "../../platform/inspector/session.ts";
import { builtin } from "../../platform/node.ts";
import { releaseWeakTargets } from "../../platform/weak-refs.ts";
import { UncountedMemory } from "./uncounted.ts";

/**
 * How many collections it can take until no garbage is counted. The first may only finish a marking that was
 * under way, and what the next one finds outside the heap is freed in the background, or by a finalizer.
 */
const MAX_COLLECTIONS = 4;

/** Measures this thread: its heap, and the buffers, external strings and WebAssembly memory that it owns. */
export class ThreadMemory {
  readonly #v8 = builtin("v8");
  readonly #uncounted = new UncountedMemory();

  /** The present figure, with garbage. It takes about a microsecond. */
  used(): number {
    const { used_heap_size, external_memory } = this.#v8.getHeapStatistics();
    return used_heap_size + external_memory + this.#uncounted.bytes() - threadSlackBytes();
  }

  /**
   * Collects garbage until the figure is free of it, or is low enough that the rest does not matter:
   * `lowBytes` after the first collection, and `fairBytes` after a later one.
   */
  live(lowBytes: number, fairBytes = lowBytes): number {
    // Even a session that lasts a moment makes V8 keep what is logged in that moment.
    withSession((post) => post("Runtime.discardConsoleEntries"));
    // Idle pages are held weakly.
    releaseWeakTargets();
    for (let count = 1; ; count++) {
      collectGarbage();
      const bytes = this.used();
      if (bytes <= (count === 1 ? lowBytes : fairBytes) || count === MAX_COLLECTIONS) return bytes;
    }
  }
}
