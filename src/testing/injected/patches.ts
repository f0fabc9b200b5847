/** A call of a patched function, or `new` on a patched class. */
export interface Call {
  readonly self: unknown;
  readonly args: unknown[];
  /** The function of ours that the caller entered. A stack is captured from its caller on. */
  readonly entry: (...args: never[]) => unknown;
  /** Calls the original. */
  proceed(): unknown;
}

/** Runs in place of a patched function. */
export type Interceptor = (call: Call) => unknown;

type AnyFunction = (...args: unknown[]) => unknown;

/** A proxy keeps the function's name, its static members, `instanceof` and its form for `promisify`. */
function proxyOf(original: AnyFunction, interceptor: Interceptor): AnyFunction {
  function apply(_: unknown, self: unknown, args: unknown[]): unknown {
    return interceptor({ self, args, entry: apply, proceed: () => Reflect.apply(original, self, args) });
  }
  function construct(_: unknown, args: unknown[], subclass: unknown): object {
    const target = (subclass === proxy ? original : subclass) as AnyFunction;
    const proceed = (): unknown => Reflect.construct(original, args, target);
    return interceptor({ self: undefined, args, entry: construct, proceed }) as object;
  }
  const proxy: AnyFunction = new Proxy<AnyFunction>(original, { apply, construct });
  return proxy;
}

/** A set of changes to built-in objects, which can be undone together. */
export class Patches {
  readonly #undo: (() => void)[] = [];
  /** Maps both an original and its proxy to the proxy, since one function may be reached in several ways. */
  readonly #proxies = new Map<unknown, AnyFunction>();

  /** Intercepts `owner[key]`, unless this version of Node lacks it. */
  intercept(owner: object | undefined, key: string, interceptor: Interceptor): void {
    const original: unknown = owner && Reflect.get(owner, key);
    if (owner === undefined || typeof original !== "function") return;
    const proxy = this.#proxies.get(original) ?? proxyOf(original as AnyFunction, interceptor);
    if (proxy === original) return;
    this.#proxies.set(original, proxy).set(proxy, proxy);
    this.#replace(owner, key, proxy);
    // Keeps `value.constructor === Uint8Array` true.
    const { prototype } = original;
    if (prototype?.constructor === original) this.#replace(prototype, "constructor", proxy);
  }

  /** Adds a step to `restore`. */
  onRestore(step: () => void): void {
    this.#undo.push(step);
  }

  /** Undoes everything, last first. */
  restore(): void {
    for (const step of this.#undo.splice(0).reverse()) step();
  }

  #replace(owner: object, key: string, value: unknown): void {
    const before = Object.getOwnPropertyDescriptor(owner, key);
    const enumerable = before?.enumerable ?? false;
    if (!Reflect.defineProperty(owner, key, { value, enumerable, writable: true, configurable: true }))
      return;
    this.onRestore(() => {
      // A mock that was put here meanwhile is its owner's to remove.
      if (Reflect.get(owner, key) !== value) return;
      if (before === undefined) Reflect.deleteProperty(owner, key);
      else Reflect.defineProperty(owner, key, before);
    });
  }
}
