import { WiringError } from "../common/errors.ts";
import type { Lifetime } from "./types.ts";

/** Makes a part from the parts before it. */
export type Factory = (parts: object) => unknown;

/** Wraps what a factory, or an earlier decorator, returned. */
export type Decorator = (inner: unknown, parts: object) => unknown;

/** One registration. */
export interface Part {
  readonly name: string;
  /** Its place in the order of registration. It may take only parts with a lower one. */
  readonly index: number;
  readonly lifetime: Lifetime;
  /** Absent for a value, whether the builder's or a scope's. */
  readonly factory: Factory | undefined;
  readonly value: unknown;
  readonly decorators: readonly Decorator[];
}

/** Every part by name, in order of registration. */
export type Registry = ReadonlyMap<string, Part>;

const MAX_PATH_NAMES = 12;

/** An error that starts with the chain of parts that led to the fault: `cache → request: …`. */
export function wiringError(path: readonly string[], problem: string): WiringError {
  const shown = path.length > MAX_PATH_NAMES ? [path[0], "…", ...path.slice(1 - MAX_PATH_NAMES)] : path;
  return new WiringError(`${shown.join(" → ")}: ${problem}`);
}

/** Why `dependent` may not take `part`, if it may not. */
export function whyNotAllowed(dependent: Part, part: Part): string | undefined {
  if (dependent.lifetime === "singleton" && part.lifetime !== "singleton") {
    const kind = part.lifetime === "given" ? "scope's value" : `${part.lifetime} part`;
    return `a singleton cannot take a ${kind}, which it would outlive; make it scoped`;
  }
  if (part.index < dependent.index) return undefined;
  if (part === dependent) return "a part cannot take itself; decorate() wraps one";
  return "a part can take only what was registered before it, which rules out a cycle";
}
