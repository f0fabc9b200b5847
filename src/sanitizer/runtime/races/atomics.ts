/**
 * Tells `onUse` of the first argument of each later call of a function of `Atomics`. It wraps them, and does not rely
 * on rewritten code, because a lock may come from a package.
 */
export function watchAtomics(onUse: (view: ArrayBufferView) => void): void {
  for (const name of Object.getOwnPropertyNames(Atomics)) {
    const apply = (original: () => unknown, self: unknown, args: unknown[]): unknown => {
      if (ArrayBuffer.isView(args[0])) onUse(args[0]);
      return Reflect.apply(original, self, args);
    };
    Reflect.set(Atomics, name, new Proxy(Reflect.get(Atomics, name), { apply }));
  }
}
