// An allocation from a WebAssembly heap may grow its memory, and that empties every block in it.

const MAY_BE_EMPTIED = /* @__PURE__ */ Symbol.for("allokit.mayBeEmptied");

/** Marks the buffer of such a heap. A shared one is frozen and stays unmarked, since growth leaves it whole. */
export function markAsGrowing(buffer: ArrayBufferLike): void {
  if (!(MAY_BE_EMPTIED in buffer)) Reflect.defineProperty(buffer, MAY_BE_EMPTIED, { value: true });
}

/** Whether an allocation may empty `view`. */
export function mayBeEmptied(view: ArrayBufferView): boolean {
  return MAY_BE_EMPTIED in view.buffer;
}
