// The three records that are stored in Redis. Every later release reads version 1, so a change that
// an older reader would get wrong takes a new version, and a new sample in test/redis/samples.

import { DeliveryError } from "../../core/errors.ts";
import { checkCount } from "../../core/options.ts";
import { messageOf, show } from "../../core/text.ts";
import { decodeThrow, type EncodedThrow, encodeThrow } from "../../crossing/error-codec.ts";
import { decodeValue } from "./decode.ts";
import { encodeValue, type Json, type PayloadLimit } from "./encode.ts";

/** The version of all that this release writes. */
export const VERSION = 1;

/** The limits that travel with a job. One that does not apply is left out. */
export interface JobLimits {
  readonly timeoutMs?: number | undefined;
  readonly maxBytes?: number | undefined;
  readonly maxPayloadBytes: number;
}

/** The data of a BullMQ job. The job's name is its task's. */
export interface JobRecord extends JobLimits {
  readonly v: number;
  readonly input: Json;
}

/** The return value of a job. `apart` stands in for a long record, which is in a field of its own. */
export type ResultRecord = { readonly v: number } & ({ value: Json } | { error: Json } | { apart: true });

/** How a task ended. */
export type Outcome = { readonly value: unknown } | { readonly error: unknown };

/** Checks a record's version and reads it. Every failure is a `DeliveryError` that starts with `what`. */
function read<T>(what: string, load: () => unknown, decode: (record: Record<string, unknown>) => T): T {
  try {
    const record = Object(load()) as Record<string, unknown>;
    const { v } = record;
    if (v === VERSION) return decode(record);
    throw new RangeError(
      typeof v === "number" && v > VERSION
        ? `it has format version ${v}, and this release reads up to ${VERSION}. Upgrade allokit here`
        : `allokit did not write it: its format version is ${show(v)}`,
    );
  } catch (cause) {
    throw new DeliveryError(`${what} cannot be decoded: ${messageOf(cause)}`, { cause });
  }
}

/** Reads the data of a job. The pool that runs it checks `timeoutMs` and `maxBytes`. */
export function readJob(what: string, data: unknown): JobLimits & { readonly input: unknown } {
  return read(
    what,
    () => data,
    (record) => ({
      input: decodeValue(record.input),
      timeoutMs: record.timeoutMs as number | undefined,
      maxBytes: record.maxBytes as number | undefined,
      maxPayloadBytes: checkCount("maxPayloadBytes", record.maxPayloadBytes, 1),
    }),
  );
}

/** The record of an outcome, and its size. One that cannot be stored becomes the error that says why. */
export function writeResult(outcome: Outcome, limit: PayloadLimit): { record: ResultRecord; bytes: number } {
  try {
    const isValue = "value" in outcome;
    const { json, bytes } = encodeValue(isValue ? outcome.value : encodeThrow(outcome.error), limit);
    return { record: isValue ? { v: VERSION, value: json } : { v: VERSION, error: json }, bytes };
  } catch (error) {
    const { json, bytes } = encodeValue(encodeThrow(error), { ...limit, maxBytes: Infinity });
    return { record: { v: VERSION, error: json }, bytes };
  }
}

/** Reads the text of a result. `undefined` means that the outcome is stored apart. */
export function readResult(what: string, text: string): Outcome | undefined {
  return read(
    what,
    () => JSON.parse(text),
    (record) => {
      if (record.apart === true) return undefined;
      if ("error" in record) return { error: decodeThrow(decodeValue(record.error) as EncodedThrow) };
      return { value: decodeValue(record.value) };
    },
  );
}

/** A flat list of names and values, as Redis gives the fields of a stream entry, by name. */
export function fieldsOf(list: readonly string[]): Record<string, string | undefined> {
  const fields: Record<string, string | undefined> = Object.create(null);
  for (let index = 0; index < list.length; index += 2) fields[list[index] as string] = list[index + 1];
  return fields;
}

/** Reads the message of a stream entry. */
export function readEntry(what: string, list: readonly string[]): unknown {
  const { v, message } = fieldsOf(list);
  return read(
    what,
    () => ({ v: /^\d+$/.test(v ?? "") ? Number(v) : v }),
    () => decodeValue(message === undefined ? undefined : JSON.parse(message)),
  );
}
