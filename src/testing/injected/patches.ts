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

/**
 * The original of each proxy whose patches have been undone. Checks may overlap and end in any order, so the
 * last one must not put an earlier one's proxy back.
 */
const retired = new WeakMap<AnyFunction, AnyFunction>();

function withoutRetired(descriptor: PropertyDescriptor): PropertyDescriptor {
  const value = retired.get(descriptor.value);
  return value === undefined ? descriptor : withoutRetired({ ...descriptor, value });
}

/** A set of changes to built-in objects, which can be undone together. */
export class Patches {
  readonly #undo: (() => void)[] = [];
  /** Maps both an original and its proxy to the proxy, since one function may be reached in several ways. */
  readonly #proxies = new Map<unknown, AnyFunction>();

  /** Intercepts the function `owner[key]`, unless this version of Node lacks it. */
  intercept(owner: object | undefined, key: string, interceptor: Interceptor): void {
    const original: unknown = owner && Reflect.get(owner, key);
    if (owner === undefined || typeof original !== "function") return;
    const value = this.#proxyOf(original as AnyFunction, interceptor);
    if (value !== original) this.#replace(owner, key, value);
  }

  /**
   * Intercepts `new owner[key]`. Programs compare classes and use them as keys, so a proxy that outlived the
   * patches would break them. So only the code that `isWatched` picks, as it reads the class, gets the proxy.
   */
  interceptClass(
    owner: object | undefined,
    key: string,
    interceptor: Interceptor,
    isWatched: (entry: Call["entry"]) => boolean,
  ): void {
    const original: unknown = owner && Reflect.get(owner, key);
    if (owner === undefined || typeof original !== "function") return;
    const proxy = this.#proxyOf(original as AnyFunction, interceptor);
    function get(): unknown {
      return isWatched(get) ? proxy : original;
    }
    const replace = (holder: object, name: string): void =>
      this.#replace(holder, name, proxy, {
        get,
        set(value: unknown) {
          if (value === original || value === proxy) return;
          // Jest calls a global's setter without `this`.
          Reflect.defineProperty(this ?? holder, name, { value, writable: true, configurable: true });
        },
      });
    replace(owner, key);
    const { prototype } = original;
    if (prototype?.constructor !== original) return;
    // Removing a getter leaves a prototype in V8's slow mode, where `array.length` costs ten times as much.
    // It becomes fast again when it is given to an object.
    this.onRestore(() => Object.setPrototypeOf({}, prototype));
    // Keeps `value.constructor === Uint8Array` true.
    replace(prototype, "constructor");
  }

  /** Intercepts the `super()` call of a class, which is seen even if the class was saved earlier. */
  interceptSuper(subclass: object, interceptor: Interceptor): void {
    const parent = Object.getPrototypeOf(subclass);
    if (Reflect.setPrototypeOf(subclass, this.#newProxy(parent, interceptor)))
      this.onRestore(() => Reflect.setPrototypeOf(subclass, parent));
  }

  /** Adds a step to `restore`. */
  onRestore(step: () => void): void {
    this.#undo.push(step);
  }

  /** Undoes everything, last first. */
  restore(): void {
    for (const step of this.#undo.splice(0).reverse()) step();
  }

  #proxyOf(original: AnyFunction, interceptor: Interceptor): AnyFunction {
    const proxy = this.#proxies.get(original) ?? this.#newProxy(original, interceptor);
    this.#proxies.set(original, proxy).set(proxy, proxy);
    return proxy;
  }

  /** A proxy keeps the function's name, its static members, `instanceof` and its form for `promisify`. */
  #newProxy(original: AnyFunction, interceptor: Interceptor): AnyFunction {
    function apply(_: unknown, self: unknown, args: unknown[]): unknown {
      return interceptor({ self, args, entry: apply, proceed: () => Reflect.apply(original, self, args) });
    }
    function construct(_: unknown, args: unknown[], subclass: unknown): object {
      const target = (subclass === proxy ? original : subclass) as AnyFunction;
      const proceed = (): unknown => Reflect.construct(original, args, target);
      return interceptor({ self: undefined, args, entry: construct, proceed }) as object;
    }
    const traps: ProxyHandler<AnyFunction> = { apply, construct };
    const proxy = new Proxy(original, traps);
    this.onRestore(() => {
      // Whoever has kept the proxy then calls the original directly.
      Object.assign(traps, { apply: undefined, construct: undefined });
      retired.set(proxy, original);
    });
    return proxy;
  }

  #replace(owner: object, key: string, proxy: AnyFunction, accessor?: PropertyDescriptor): void {
    const patch = accessor ?? { value: proxy, writable: true };
    const before = Object.getOwnPropertyDescriptor(owner, key);
    const enumerable = before?.enumerable ?? false;
    if (!Reflect.defineProperty(owner, key, { ...patch, enumerable, configurable: true })) return;
    this.onRestore(() => {
      const now = Object.getOwnPropertyDescriptor(owner, key);
      // A mock that was put here meanwhile is its owner's to remove. That may put the proxy in the getter's place.
      const isOurs = now?.value === proxy || (accessor !== undefined && now?.get === accessor.get);
      if (!isOurs) return;
      if (before === undefined) Reflect.deleteProperty(owner, key);
      else Reflect.defineProperty(owner, key, withoutRetired(before));
    });
  }
}
