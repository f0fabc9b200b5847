import type { HeapProfiler } from "node:inspector";
import { collectGarbage } from "../../platform/inspector/collect-garbage.ts";
import { type LocalSession, openSession } from "../../platform/inspector/session.ts";
import { builtin, needNode } from "../../platform/node.ts";
import { ResizedMemory } from "./resized-memory.ts";

/** A function in a call tree, with the live bytes that it has allocated itself. */
export type ProfileNode = HeapProfiler.SamplingHeapProfileNode;

/** What is alive after a full garbage collection. */
export interface MemoryUsage {
  /** All objects. It is exact, but also falls when old objects are freed, such as unused code. */
  readonly objectBytes: number;
  /** The objects made since sampling began. Nothing old affects it, but it is an estimate. */
  readonly sampledBytes: number;
  /** What objects hold outside the heap, such as the contents of buffers, unless those are shared. */
  readonly external: number;
  /** The contents of buffers, shared ones included. */
  readonly arrayBuffers: number;
  /** What buffers have grown by in place since sampling began. Default: 0. */
  readonly resized?: number;
}

/** The spaces that hold a program's values, as opposed to its compiled code. */
const VALUE_SPACES = /^(new|old|large_object|new_large_object)_space$/;

function bytesUnder({ selfSize, children, callFrame }: ProfileNode): number {
  // The profiler's own replies are sampled too.
  if (callFrame.url === "node:inspector") return 0;
  return children.reduce((sum, child) => sum + bytesUnder(child), selfSize);
}

/** Measures this thread's live memory through V8's sampling heap profiler, which needs no flag. */
export class HeapSampler {
  readonly #session: LocalSession;
  readonly #resized: ResizedMemory;

  /** It samples one allocation in every `intervalBytes`, on average. */
  constructor(intervalBytes: number) {
    needNode("checkRetention");
    if ("bun" in process.versions || "deno" in process.versions)
      throw new Error("checkRetention cannot work on Bun or Deno: it needs Node's inspector");
    this.#session = openSession("checkRetention");
    // A thread has one profiler, which answers only while it runs.
    if (this.#session.post("HeapProfiler.getSamplingProfile") !== undefined) {
      this.#session.disconnect();
      throw new Error(
        "checkRetention: this thread's heap is being sampled already, by another check or by --heap-prof. Await each check before the next",
      );
    }
    this.#resized = new ResizedMemory();
    this.#session.post("HeapProfiler.startSampling", { samplingInterval: intervalBytes });
  }

  /** Collects garbage, and returns the functions that allocated the sampled objects that are left. */
  profile(): ProfileNode {
    const answer = this.#session.post<HeapProfiler.GetSamplingProfileReturnType>(
      "HeapProfiler.getSamplingProfile",
    );
    if (answer === undefined)
      throw new Error("checkRetention: the heap profiler gave no answer. Did other code stop it?");
    return answer.profile.head;
  }

  /** Collects garbage, and measures what is left. */
  measure(): MemoryUsage {
    // Dead buffers are freed in the background, and only the next collection waits for that.
    const sampledBytes = bytesUnder(this.profile());
    const resized = this.#resized.liveBytes();
    // The heap is read as the collection ends, before any reply has added to it.
    const collections = new (builtin("v8").GCProfiler)();
    collections.start();
    collectGarbage();
    const full = collections.stop().statistics.findLast(({ gcType }) => gcType === "MarkSweepCompact");
    if (full === undefined)
      throw new Error("checkRetention: this runtime does not collect garbage on request");
    const objectBytes = full.afterGC.heapSpaceStatistics
      .filter(({ spaceName }) => VALUE_SPACES.test(spaceName))
      .reduce((sum, space) => sum + space.spaceUsedSize, 0);
    const { external, arrayBuffers } = process.memoryUsage();
    return { objectBytes, sampledBytes, external, arrayBuffers, resized };
  }

  /** Stops the profiler. */
  stop(): void {
    this.#resized.stop();
    this.#session.disconnect();
  }
}
