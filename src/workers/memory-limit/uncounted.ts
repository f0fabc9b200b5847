// Memory that V8 leaves out of its statistics: WebAssembly memory on Node 26, and what `ArrayBuffer.resize`
// adds on Node 20 and 22. Each is tried out, not looked up by version, and tracked only where it is missing.
import { findInstances } from "../../platform/inspector/find-instances.ts";
import { builtin } from "../../platform/node.ts";
import { releaseWeakTargets } from "../../platform/weak-refs.ts";
import { residentBytes } from "./watch-state.ts";

interface WasmMemory {
  readonly buffer: ArrayBufferLike;
  grow(pages: number): number;
}

interface Resizable extends ArrayBuffer {
  readonly maxByteLength: number;
  resize(bytes: number): void;
}

declare const WebAssembly: {
  Memory: { new (size: { initial: number }): WasmMemory; prototype: WasmMemory };
  Instance: { prototype: object };
};

const PAGE_BYTES = 65_536;
/** A collection can hide the growth in one trial, but not in all of them. */
const TRIALS = 8;
/** A search of the heap is slow, so it waits until the process has grown by this much. */
const SEARCH_AFTER_BYTES = 4 * 1024 * 1024;

function growMemory(): () => void {
  const memory = new WebAssembly.Memory({ initial: 0 });
  return () => memory.grow(1);
}

function growBuffer(): () => void {
  const buffer: Resizable = Reflect.construct(ArrayBuffer, [0, { maxByteLength: TRIALS * PAGE_BYTES }]);
  return () => buffer.resize(buffer.byteLength + PAGE_BYTES);
}

/** Whether V8 misses growth of one page. `create` returns the function that grows. */
function isUncounted(create: () => () => void): boolean {
  const external = (): number => builtin("v8").getHeapStatistics().external_memory;
  try {
    const grow = create();
    for (let trial = 0; trial < TRIALS; trial++) {
      const before = external();
      grow();
      if (external() > before) return false;
    }
    return true;
  } catch {
    // This thread cannot make such memory, as under `--jitless`.
    return false;
  }
}

/** The kind of memory that V8 misses and that cannot be tracked either, since its methods are frozen. */
export function untrackableMemory(): string | undefined {
  if (Object.isSealed(ArrayBuffer.prototype) && isUncounted(growBuffer)) return "resizable buffers";
  if (isUncounted(growMemory) && Object.isSealed(WebAssembly.Memory.prototype)) return "WebAssembly memory";
  return undefined;
}

/** Replaces a method or a getter with one that hands each call to `around`, unless it is frozen. */
function intercept<T>(
  prototype: object,
  name: string,
  around: (self: T, call: () => unknown) => unknown,
): void {
  const descriptor = Object.getOwnPropertyDescriptor(prototype, name) as PropertyDescriptor;
  const part = descriptor.get === undefined ? "value" : "get";
  const proxy = new Proxy(descriptor[part], {
    apply: (original, self, args) => around(self, () => Reflect.apply(original, self, args)),
  });
  Reflect.defineProperty(prototype, name, { ...descriptor, [part]: proxy });
}

/** Tracks such memory on this thread from now on, by wrapping a few built-in methods. It keeps none alive. */
export class UncountedMemory {
  /** How many bytes V8 misses of each object. */
  readonly #sizes = new WeakMap<object, (object: never) => number>();
  readonly #refs = new Set<WeakRef<object>>();
  #pruneAtSize = 64;
  /** Set while an instance may have a memory that it does not export: the least resident memory since then. */
  #hiddenSinceBytes: number | undefined;
  #searchHeap = (): void => {};

  constructor() {
    if (isUncounted(growMemory)) this.#trackWebAssembly();
    if (isUncounted(growBuffer)) this.#trackResizing();
  }

  /** The total, with garbage that has not been collected yet. */
  bytes(): number {
    if (this.#hiddenSinceBytes !== undefined) {
      const rssBytes = residentBytes() || this.#hiddenSinceBytes;
      this.#hiddenSinceBytes = Math.min(this.#hiddenSinceBytes, rssBytes);
      if (rssBytes - this.#hiddenSinceBytes > SEARCH_AFTER_BYTES) this.#searchHeap();
    }
    if (this.#refs.size === 0) return 0;
    let total = 0;
    for (const ref of this.#refs) {
      const object = ref.deref();
      if (object === undefined) this.#refs.delete(ref);
      else total += this.#sizes.get(object)?.(object as never) ?? 0;
    }
    releaseWeakTargets();
    return total;
  }

  #trackWebAssembly(): void {
    const { Memory, Instance } = WebAssembly;
    const bufferOf = Object.getOwnPropertyDescriptor(Memory.prototype, "buffer")
      ?.get as () => ArrayBufferLike;
    const sizeOf = (memory: WasmMemory): number => {
      const buffer = bufferOf.call(memory);
      // Shared memory is no one thread's.
      return buffer instanceof ArrayBuffer ? buffer.byteLength : 0;
    };
    const track = (memory: object): void => {
      if (this.#sizes.has(memory)) return;
      try {
        sizeOf(memory as WasmMemory);
        this.#track(memory as WasmMemory, sizeOf);
      } catch {
        // It only inherits from a memory, as the prototype of a subclass does.
      }
    };
    // Every way to reach a memory's bytes. Which there are depends on the version.
    for (const name of Object.getOwnPropertyNames(Memory.prototype).filter((name) => name !== "constructor"))
      intercept<WasmMemory>(Memory.prototype, name, (memory, call) => {
        track(memory);
        return call();
      });
    const instances = new WeakSet<object>();
    intercept<object>(Instance.prototype, "exports", (instance, call) => {
      const exports = call() as object;
      if (instances.has(instance)) return exports;
      instances.add(instance);
      const memories = Object.values(exports).filter((value) => value instanceof Memory);
      memories.forEach(track);
      if (memories.length === 0) this.#hiddenSinceBytes ??= residentBytes() || 0;
      return exports;
    });
    this.#searchHeap = () => {
      this.#hiddenSinceBytes = undefined;
      findInstances(Memory.prototype).forEach(track);
    };
    // For what was made before now, such as when the task's module was loaded.
    this.#searchHeap();
  }

  #trackResizing(): void {
    intercept<Resizable>(ArrayBuffer.prototype, "resize", (buffer, call) => {
      const countedBytes = buffer?.byteLength;
      call();
      if (this.#sizes.has(buffer)) return;
      this.#track(buffer, sizeBeyond(countedBytes));
    });
  }

  #track<T extends object>(object: T, sizeOf: (object: T) => number): void {
    this.#sizes.set(object, sizeOf);
    this.#refs.add(new WeakRef(object));
    if (this.#refs.size >= this.#pruneAtSize) {
      for (const ref of this.#refs) if (ref.deref() === undefined) this.#refs.delete(ref);
      this.#pruneAtSize = 64 + 2 * this.#refs.size;
    }
    releaseWeakTargets();
  }
}

/** A buffer that was transferred has a maximum of 0, and V8 no longer counts any of it. */
function sizeBeyond(countedBytes: number): (buffer: Resizable) => number {
  return (buffer) => (buffer.maxByteLength === 0 ? 0 : buffer.byteLength - countedBytes);
}
