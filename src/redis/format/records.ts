// The three records that are stored in Redis. Every later release reads each version, so a change that
// an older reader would get wrong takes a new version, and a new sample in test/redis/samples.

import { DeliveryError } from "../../common/errors.ts";
import { checkCount } from "../../common/options.ts";
import { messageOf, show } from "../../common/text.ts";
import { decodeThrow, type EncodedThrow, encodeThrow } from "../../internal/serialize/error-codec.ts";
import type { LimitOptions } from "../../pool/limits.ts";
import { decodeValue } from "./decode.ts";
import { encodeValue, type Json, type PayloadLimit } from "./encode.ts";

/** The version of every record that has no need of a later one. */
export const VERSION = 1;

/** The version of a job that has `maxMemoryBytes`, which a server of version 1 would run without. */
const BOUNDED_JOB_VERSION = 2;

/** The limits that travel with a job, beside the one on its result. One that does not apply is left out. */
export type JobLimits = LimitOptions;

/** What the data of a BullMQ job holds. The job's name is its task's. */
export interface JobData {
  readonly input: unknown;
  readonly limits: JobLimits;
  readonly maxPayloadBytes: number;
}

/** The return value of a job. `apart` stands in for a long record, which is in a field of its own. */
export type ResultRecord = { readonly v: number } & ({ value: Json } | { error: Json } | { apart: true });

/** How a task ended. */
export type Outcome = { readonly value: unknown } | { readonly error: unknown };

/** Checks a record's version and reads it. Every failure is a `DeliveryError` that starts with `what`. */
function read<T>(
  what: string,
  load: () => unknown,
  decode: (record: Record<string, unknown>) => T,
  newest = VERSION,
): T {
  try {
    const record = Object(load()) as Record<string, unknown>;
    const { v } = record;
    if (v === VERSION || v === newest) return decode(record);
    throw new RangeError(
      typeof v === "number" && v > newest
        ? `it has format version ${v}, and this release reads up to ${newest}. Upgrade allokit here`
        : `allokit did not write it: its format version is ${show(v)}`,
    );
  } catch (cause) {
    throw new DeliveryError(`${what} cannot be decoded: ${messageOf(cause)}`, { cause });
  }
}

/** The text of a job's data, given that of its input. */
export function writeJob(input: string, limits: JobLimits, maxPayloadBytes: number): string {
  const { timeoutMs, maxBytes, maxMemoryBytes } = limits;
  const v = maxMemoryBytes === undefined ? VERSION : BOUNDED_JOB_VERSION;
  const rest = JSON.stringify({ timeoutMs, maxBytes, maxMemoryBytes, maxPayloadBytes });
  return `{"v":${v},"input":${input},${rest.slice(1)}`;
}

/** Reads the data of a job. The pool that runs it checks its limits. */
export function readJob(what: string, data: unknown): JobData {
  const decode = (record: Record<string, unknown>): JobData => {
    const { timeoutMs, maxBytes } = record as JobLimits;
    const limits: JobLimits = { timeoutMs, maxBytes };
    if (record.v !== VERSION) limits.maxMemoryBytes = checkCount("maxMemoryBytes", record.maxMemoryBytes, 0);
    const maxPayloadBytes = checkCount("maxPayloadBytes", record.maxPayloadBytes, 1);
    return { input: decodeValue(record.input), limits, maxPayloadBytes };
  };
  return read(what, () => data, decode, BOUNDED_JOB_VERSION);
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
