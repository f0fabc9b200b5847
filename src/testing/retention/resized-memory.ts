import { Patches } from "../injected/patches.ts";

/** How much one buffer has grown, less what it has shrunk. */
interface Change {
  bytes: number;
}

type SizeOf = (self: never) => number;

const ofBuffer: SizeOf = (buffer: ArrayBufferLike) => buffer.byteLength;
const ofMemory: SizeOf = (memory: { buffer: ArrayBufferLike }) => memory.buffer.byteLength;

/**
 * Counts what buffers and WebAssembly memories grow by in place, by watching the methods that do it. Node's
 * statistics leave out all such growth of shared memory, and on some versions the rest.
 */
export class ResizedMemory {
  /** All growth so far, whatever has become of it. */
  grownBytes = 0;
  readonly #patches = new Patches();
  readonly #changes = new WeakMap<object, Change>();
  /** A change lives as long as its buffer. A `WeakRef` to the buffer would hold it until the next turn. */
  #refs: WeakRef<Change>[] = [];

  constructor() {
    this.#watch(ArrayBuffer.prototype, "resize", ofBuffer);
    this.#watch(globalThis.SharedArrayBuffer?.prototype, "grow", ofBuffer);
    this.#watch(Reflect.get(globalThis, "WebAssembly")?.Memory.prototype, "grow", ofMemory);
  }

  /** The net growth of what has not been collected. */
  liveBytes(): number {
    this.#refs = this.#refs.filter((ref) => ref.deref() !== undefined);
    return this.#refs.reduce((sum, ref) => sum + (ref.deref()?.bytes ?? 0), 0);
  }

  /** Puts the methods back. */
  stop(): void {
    this.#patches.restore();
  }

  #watch(prototype: object | undefined, key: string, sizeOf: SizeOf): void {
    this.#patches.intercept(prototype, key, ({ self, proceed }) => {
      const before = sizeOf(self as never);
      const result = proceed();
      this.#add(self as object, sizeOf(self as never) - before);
      return result;
    });
  }

  #add(owner: object, bytes: number): void {
    this.grownBytes += Math.max(0, bytes);
    let change = this.#changes.get(owner);
    if (change === undefined) {
      change = { bytes: 0 };
      this.#changes.set(owner, change);
      this.#refs.push(new WeakRef(change));
    }
    change.bytes += bytes;
  }
}
