import type { TransferListItem } from "node:worker_threads";
import { builtin } from "./node.ts";

/** `structuredClone`, which Jest's jsdom hides from the code that it runs. */
export function deepClone<T>(value: T, transfer?: readonly unknown[]): T {
  const clone: typeof structuredClone =
    globalThis.structuredClone ?? builtin("vm").runInThisContext("structuredClone");
  return clone(value, { transfer: transfer as TransferListItem[] | undefined });
}
