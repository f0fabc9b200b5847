import { firstLines } from "../../common/text.ts";
import type { DescribeWait } from "../../internal/calls/wait-hook.ts";
import type { CallSite } from "../../platform/stack/capture.ts";
import { userPlace } from "../../platform/stack/user-frames.ts";

/** One call that waits, or one case of a `select` that does. */
export interface Wait {
  readonly describe: DescribeWait;
  readonly select: object | undefined;
  readonly site: CallSite;
  /** Whether `site` is its own, and not that of an earlier wait. */
  readonly isExact: boolean;
}

const MAX_CASES = 4;

function describeSelect(cases: readonly Wait[], at: string): string {
  return `a select on ${firstLines(cases, ({ describe }) => describe(""), MAX_CASES).join("; ")}${at}`;
}

/** One line for each kind of wait at each place, oldest first. */
function linesOf(waits: readonly Wait[]): string[] {
  const calls = new Map<object, Wait[]>();
  for (const wait of waits) {
    const key = wait.select ?? wait;
    if (calls.get(key)?.push(wait) === undefined) calls.set(key, [wait]);
  }
  // Many waits usually come from one line, so each distinct stack is searched once.
  const places = new Map<string | undefined, string | undefined>();
  const groups = new Map<string, { line: string; count: number }>();
  for (const cases of calls.values()) {
    const { describe, select, site, isExact } = cases[0] as Wait;
    if (!places.has(site.stack)) places.set(site.stack, userPlace(site));
    const place = places.get(site.stack);
    const lineWith = (word: string): string => {
      const at = place === undefined ? "" : `, ${word} ${place}`;
      return select === undefined ? describe(at) : describeSelect(cases, at);
    };
    const key = lineWith("at");
    const group = groups.get(key) ?? { line: lineWith("probably at"), count: 0 };
    groups.set(key, { line: isExact ? key : group.line, count: group.count + 1 });
  }
  return firstLines([...groups.values()], ({ line, count }) =>
    count === 1 ? line : `${count.toLocaleString("en-US")} times: ${line}`,
  );
}

/** Says who waits for what, and where. */
export function describeWaits(waits: readonly Wait[]): string {
  if (waits.length === 0) return "Nothing waits on a queue, a cap or a pool of allokit's";
  return ["Still waiting:", ...linesOf(waits)].join("\n  ");
}
