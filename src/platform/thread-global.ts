/**
 * Puts `value` on this thread's global object, where every copy of the library finds it, and returns it.
 * CONTRIBUTING.md lists all such state.
 */
export function setThreadGlobal<T>(key: symbol, value: T): T {
  Reflect.defineProperty(globalThis, key, { value, configurable: true });
  return value;
}
