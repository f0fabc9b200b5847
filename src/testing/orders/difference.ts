import { show } from "../../common/text.ts";
import { cloneValue } from "../../internal/serialize/clone.ts";
import { isTypedArray, types } from "../../platform/kinds.ts";
import { builtin } from "../../platform/node.ts";

/** It also ends the search in a value that holds itself. */
const MAX_DEPTH = 8;

const MAX_COMMON_START = 40;

function partOf(value: object, key: unknown): unknown {
  return types.isMap(value) ? value.get(key) : Reflect.get(value, key as PropertyKey);
}

function* keysOf(...values: object[]): Iterable<unknown> {
  for (const value of values) {
    const isListed = types.isMap(value) || isTypedArray(value) || Array.isArray(value);
    yield* isListed ? (value as unknown[]).keys() : Object.keys(value);
  }
}

/** A result, and a copy of it as it was: the next order may change an object that both return. */
export interface Result {
  readonly value: unknown;
  readonly copy: unknown;
}

/** Keeps a result for comparing. */
export function keepResult(value: unknown): Result {
  try {
    return { value, copy: cloneValue(value) };
  } catch {
    // It holds a function, or the like.
    return { value, copy: undefined };
  }
}

/** Says where `result` first differs from `expected`, unless they are deeply equal. */
export function findDifference(expected: Result, result: Result): string | undefined {
  return describeDifference(expected.value, result.value) ?? describeDifference(expected.copy, result.copy);
}

function describeDifference(expected: unknown, result: unknown): string | undefined {
  const { isDeepStrictEqual } = builtin("util", "checkAllOrders");
  if (isDeepStrictEqual(expected, result)) return undefined;
  const describe = (was: unknown, is: unknown, path: string, depth: number): string => {
    if (types.isSet(was) && types.isSet(is)) {
      const isAlone = (other: Set<unknown>) => (member: unknown) =>
        Object(member) !== member && !other.has(member);
      const [added, lost] = [[...is].filter(isAlone(was)), [...was].filter(isAlone(is))];
      if (added.length + lost.length > 0) return `${path} has ${show(added)}, and not ${show(lost)}`;
    }
    if (Object(was) === was && Object(is) === is && depth < MAX_DEPTH) {
      for (const key of keysOf(was as object, is as object)) {
        const [a, b] = [partOf(was as object, key), partOf(is as object, key)];
        if (!Object.is(a, b) && !isDeepStrictEqual(a, b))
          return describe(a, b, `${path}[${show(key)}]`, depth + 1);
      }
    }
    if (typeof was === "string" && typeof is === "string") {
      let start = 0;
      while (was[start] === is[start]) start++;
      // A report shows only the start of a long text.
      if (start > MAX_COMMON_START)
        return `${path} goes on from index ${start} with ${show(is.slice(start))}, and not ${show(was.slice(start))}`;
    }
    return `${path} is ${show(is)}, and not ${show(was)}`;
  };
  return describe(expected, result, "The result", 0);
}
