import { show } from "../../common/text.ts";
import { isTypedArray, types } from "../../platform/kinds.ts";
import { builtin } from "../../platform/node.ts";

/** It also ends the search in a value that holds itself. */
const MAX_DEPTH = 8;

function partOf(value: object, key: unknown): unknown {
  return types.isMap(value) ? value.get(key) : Reflect.get(value, key as PropertyKey);
}

function keysOf(value: object): Iterable<unknown> {
  const isListed = types.isMap(value) || isTypedArray(value) || Array.isArray(value);
  return isListed ? (value as unknown[]).keys() : Object.keys(value);
}

/** Says where `result` first differs from `expected`, unless they are deeply equal. */
export function findDifference(expected: unknown, result: unknown): string | undefined {
  const { isDeepStrictEqual } = builtin("util", "checkAllOrders");
  if (isDeepStrictEqual(expected, result)) return undefined;
  const describe = (was: unknown, is: unknown, path: string, depth: number): string => {
    if (Object(was) === was && Object(is) === is && depth < MAX_DEPTH) {
      for (const key of keysOf(was as object)) {
        const [a, b] = [partOf(was as object, key), partOf(is as object, key)];
        if (!Object.is(a, b) && !isDeepStrictEqual(a, b))
          return describe(a, b, `${path}[${show(key)}]`, depth + 1);
      }
    }
    return `${path} is ${show(is)}, and not ${show(was)}`;
  };
  return describe(expected, result, "The result", 0);
}
