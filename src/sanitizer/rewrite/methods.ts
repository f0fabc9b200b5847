// Which calls may touch a view. A call of any other name is left as it is.
import { NodeBuffer } from "../../platform/bytes.ts";

function methodsOf(prototype: object): string[] {
  const properties = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  return properties.filter(([, { value }]) => typeof value === "function").map(([name]) => name);
}

function viewMethods(): ReadonlySet<string> {
  const prototypes = [Object.getPrototypeOf(Int8Array.prototype), Uint8Array.prototype, DataView.prototype];
  return new Set([...prototypes, NodeBuffer?.prototype ?? {}].flatMap(methodsOf));
}

/** The methods of typed arrays, `Buffer` and `DataView`. */
export const VIEW_METHODS: ReadonlySet<string> = /* @__PURE__ */ viewMethods();

/** Methods that call their first argument between the elements that they read. */
export const TAKES_CALLBACK = /^(forEach|map|filter|some|every|reduce(Right)?|find(Last)?(Index)?)$/;

/** Methods that return an iterator over the elements. */
export const RETURNS_ITERATOR = /^(values|entries)$/;

/** Methods and functions that may return a view of the same memory. */
export const RETURNS_VIEW = /^(subarray|slice|from)$/;

/** Built-in functions and classes that read the views among their arguments. */
export const READS_ARGUMENTS =
  /^((\w*Array|Buffer)\.from|Buffer\.(concat|compare|copyBytesFrom)|Atomics\.\w+|Object\.(values|entries)|(Big)?(Int|Uint|Float)\w+Array|Set)$/;
