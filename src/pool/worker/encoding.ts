import { types } from "node:util";
import { Real, type Ring, TEXT_BYTES, Word } from "./protocol.ts";

/** How a slot holds its value. A `PARCEL` is on the port, and the slot has only its ticket. */
const Encoding = { UNDEFINED: 0, NUMBER: 1, JSON: 2, PARCEL: 3 } as const;

/** Bounds the search for an object that occurs twice. */
const MAX_OBJECTS = 32;

/** The most that UTF-8 needs for one character. A text that ends closer to the limit may have been cut. */
const MAX_CHARACTER_BYTES = 4;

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

function writeJson(ring: Ring, slot: number, value: unknown): boolean {
  if (roomAfter(value, TEXT_BYTES, []) < 0) return false;
  const bytes = ring.text.write(JSON.stringify(value), slot * TEXT_BYTES, TEXT_BYTES);
  ring.setWord(slot, Word.TEXT_BYTES, bytes);
  return bytes <= TEXT_BYTES - MAX_CHARACTER_BYTES;
}

/** Puts a number or a little plain data in the slot itself. `false` means that it must go as a parcel. */
export function writeInline(ring: Ring, slot: number, value: unknown): boolean {
  if (typeof value === "number") {
    ring.setWord(slot, Word.ENCODING, Encoding.NUMBER);
    ring.setReal(slot, Real.VALUE, value);
    return true;
  }
  ring.setWord(slot, Word.ENCODING, value === undefined ? Encoding.UNDEFINED : Encoding.JSON);
  return value === undefined || writeJson(ring, slot, value);
}

/** Notes in the slot that its value is on the port. */
export function writeTicket(ring: Ring, slot: number, ticket: number): void {
  ring.setWord(slot, Word.ENCODING, Encoding.PARCEL);
  ring.setReal(slot, Real.VALUE, ticket);
}

/** The value of a slot. `receive` is asked for it if it is on the port. */
export function readValue(ring: Ring, slot: number, receive: (ticket: number) => unknown): unknown {
  switch (ring.word(slot, Word.ENCODING)) {
    case Encoding.NUMBER:
      return ring.real(slot, Real.VALUE);
    case Encoding.JSON: {
      const start = slot * TEXT_BYTES;
      return JSON.parse(ring.text.toString("utf8", start, start + ring.word(slot, Word.TEXT_BYTES)));
    }
    case Encoding.PARCEL:
      return receive(ring.real(slot, Real.VALUE));
    default:
      return undefined;
  }
}
