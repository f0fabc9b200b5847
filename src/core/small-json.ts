import { types } from "node:util";

/** Bounds the search for an object that occurs twice. */
const MAX_OBJECTS = 32;

/**
 * What is left of `room` after `value`, going by a low estimate of its JSON. It is negative if that is
 * too long, or if parsing it would not give exactly what a structured clone gives.
 */
function roomAfter(value: unknown, room: number, seen: object[]): number {
  if (typeof value === "string") return room - value.length - 2;
  if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0) ? room - 2 : -1;
  if (typeof value === "boolean" || value === null) return room - 4;
  if (typeof value !== "object" || seen.includes(value) || seen.push(value) > MAX_OBJECTS) return -1;
  if (types.isProxy(value) || "toJSON" in value) return -1;
  const prototype: unknown = Object.getPrototypeOf(value);
  let left = room - 2;
  if (prototype === Array.prototype && Array.isArray(value)) {
    for (let index = 0; index < value.length && left >= 0; index++)
      left = roomAfter(value[index], left, seen);
    return left >= 0 && Object.keys(value).length === value.length ? left : -1;
  }
  if (prototype !== Object.prototype) return -1;
  for (const key in value) {
    left = roomAfter((value as Record<string, unknown>)[key], left - key.length - 3, seen);
    if (left < 0) break;
  }
  return left;
}

/** Whether JSON copies `value` exactly as a structured clone would, in what may be `maxLength` characters. */
export function isSmallJson(value: unknown, maxLength: number): boolean {
  return roomAfter(value, maxLength, []) >= 0;
}
