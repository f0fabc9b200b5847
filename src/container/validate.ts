import { disposedError, WiringError } from "../common/errors.ts";
import { messageOf, plural } from "../common/text.ts";
import { types } from "../platform/kinds.ts";
import type { Faults, Resolver } from "./resolver.ts";

const MAX_LINES = 20;
const MAX_LINE_LENGTH = 300;

function lineFor(subject: string, error: unknown): string {
  const message = messageOf(error);
  const hasPath = error instanceof WiringError && message.startsWith(`${subject} → `);
  const line = (hasPath ? message : `${subject}: ${message}`).replace(/\s*\n\s*/g, " ");
  return line.length > MAX_LINE_LENGTH ? `${line.slice(0, MAX_LINE_LENGTH)}…` : line;
}

/** Makes every part in `trial`, ends it, and throws one error for all that went wrong. */
export async function validate(trial: Resolver): Promise<void> {
  const faults: Faults = new Map();
  // By error, so that a fault is listed where it began, and not again for each part that it broke.
  const lines = new Map<unknown, string>();
  const report = (subject: string, error: unknown): void => {
    if (!lines.has(error)) lines.set(error, lineFor(subject, error));
  };

  for (const part of trial.parts.values()) {
    if (trial.disposables.state !== "open") throw disposedError("The container");
    try {
      const made = trial.resolve(part.name, undefined, faults);
      if (types.isPromise(made)) await made;
    } catch (error) {
      faults.set(part, error);
      report(part.name, error);
    }
  }
  // The singletons live on, and one that takes a part later must not meet an old fault.
  faults.clear();
  for (const error of await trial.disposables.end()) report("disposing the trial scope", error);
  if (lines.size === 0) return;

  const shown = [...lines.values()].slice(0, MAX_LINES);
  if (lines.size > MAX_LINES) shown.push(`and ${lines.size - MAX_LINES} more, in this error's cause`);
  const title = `The wiring has ${plural(lines.size, "fault")}`;
  throw new WiringError([title, ...shown].join("\n  "), { cause: new AggregateError(lines.keys(), title) });
}
