// An arena or a slab meets most requests without its parent, where a failure sweep would not see them. So
// the sweep leaves a function on the buffer of each block that it gives, and whoever carves that block up
// calls it. On the buffer, it passes through any wrapper and reaches any copy of the library.

/** Stands for one request of `bytes`, and throws if the sweep fails it. */
export type FailurePoint = (bytes: number) => void;

const KEY = /* @__PURE__ */ Symbol.for("allokit.failurePoint");

/** The failure point of a chunk that came from a sweep. */
export function failurePointOf(chunk: Uint8Array): FailurePoint | undefined {
  return (chunk.buffer as { [KEY]?: FailurePoint })[KEY];
}

/** Leaves `point` on a buffer that holds one block. */
export function setFailurePoint(buffer: ArrayBufferLike, point: FailurePoint): void {
  Object.defineProperty(buffer, KEY, { value: point, configurable: true });
}
