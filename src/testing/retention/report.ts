import { LeakError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { plural } from "../../common/text.ts";
import { describeTopFrame } from "../../platform/stack/frame.ts";
import { mappedStack } from "../../platform/stack/source-maps.ts";
import type { AllocationSites } from "./allocation-sites.ts";

/** What a failed check found. Bytes are for one call. */
export interface RetentionLeak {
  readonly objectBytes: number;
  readonly bufferBytes: number;
  readonly limitBytes: number;
  /** How many calls lie between `before` and `after`. */
  readonly calls: number;
  readonly before: AllocationSites;
  readonly after: AllocationSites;
}

const MAX_SITES = 5;
/** A site with less than this share of the growth is probably noise. */
const MIN_SHARE = 0.02;

function size(bytes: number): string {
  return formatBytes(Math.max(1, Math.round(bytes)));
}

/** The report on a leak. Its stack is that of the function that kept the most, so a code frame shows it. */
export function retentionError(leak: RetentionLeak): LeakError {
  const { objectBytes, bufferBytes, limitBytes, calls, before, after } = leak;
  const grown = Array.from(after, ([key, site]) => ({
    site,
    bytes: site.bytes - (before.get(key)?.bytes ?? 0),
  }))
    .filter(({ bytes }) => bytes > 0)
    .sort((a, b) => b.bytes - a.bytes);
  const totalBytes = grown.reduce((sum, { bytes }) => sum + bytes, 0);
  // Samples only divide the growth among functions. They must not add up to more than was measured.
  const scale = Math.min(1, Math.max(0, objectBytes * calls) / totalBytes);
  const leaks = grown
    .slice(0, MAX_SITES)
    .filter(({ bytes }) => bytes >= totalBytes * MIN_SHARE)
    .map(({ site, bytes }) => ({
      kind: "block" as const,
      bytes: Math.round(bytes * scale),
      stack: mappedStack(site.frames),
    }));

  const lines = [
    `Each call keeps about ${size(objectBytes + bufferBytes)} alive, still after ${plural(calls, "call")}; maxBytesPerCall allows ${formatBytes(limitBytes)}`,
    ...leaks.map(
      ({ bytes, stack }) => `${size(bytes / calls)} a call, allocated in ${describeTopFrame(stack)}`,
    ),
  ];
  if (bufferBytes >= 1)
    lines.push(`${size(bufferBytes)} a call outside the heap, as the contents of buffers are`);
  const error = new LeakError(lines.join("\n  "), { leaks });
  if (leaks[0] !== undefined) error.stack = `${error.name}: ${error.message}\n${leaks[0].stack}`;
  return error;
}
