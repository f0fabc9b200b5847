import type { Stats } from "../../examples/service/service.ts";
import type { Outcome } from "./load.ts";

/** Each claim that does not hold. */
function broken(claims: Record<string, boolean>): string[] {
  return Object.keys(claims).filter((claim) => !claims[claim]);
}

function only(statuses: Record<string, number>, ...allowed: string[]): boolean {
  return Object.keys(statuses).every((status) => allowed.includes(status));
}

/** What either server got wrong, as its clients saw it. */
export function clientFaults({ statuses, oversized, wrong, errors, dropped }: Outcome): string[] {
  return broken({
    "some requests succeed": (statuses[200] ?? 0) > 0,
    "every 200 has the right bytes": wrong === 0,
    "an ordinary body gets 200 or 503": only(statuses, "200", "503"),
    "an oversized body gets 413": only(oversized, "413"),
    "no connection fails or times out": errors === 0,
    "oversized bodies and drops were mixed in": Object.keys(oversized).length > 0 && dropped > 0,
  });
}

/** Whether no request holds anything. */
export function isIdle({ memory, pool, audit }: Stats): boolean {
  return (
    memory.liveBytes + memory.reservedBytes + memory.waiting === 0 &&
    pool.pending === 0 &&
    audit.pending === 0
  );
}

/** Which of its promises the service with a cap broke. */
export function budgetFaults(stats: Stats, log: string): string[] {
  return broken({
    "peak bytes stay within the cap": stats.memory.peakBytes <= stats.limits.memoryBytes,
    "nothing is live at the end": isIdle(stats),
    "it logs no error, and exits with no leak": /^listening.*\nfinishing.*\npeak.*, no leaks\n$/.test(log),
  });
}
