import { describeCallSite } from "../../../platform/stack/user-frames.ts";
import { describeView, recordOf, soleBlockOf } from "../known-views.ts";
import { elementBytesOf, type Race } from "./cursor.ts";
import type { Access } from "./timeline.ts";

/** Where element `index` of a view lies in its block, if that is another index. */
function placeInBlock(view: ArrayBufferView, index: number): string {
  const record = recordOf(view) ?? soleBlockOf(view);
  if (record === undefined) return "";
  const byte = view.byteOffset + index * elementBytesOf(view) - record.start;
  const blockIndex = Math.floor(byte / elementBytesOf(record.block));
  return blockIndex === index ? "" : ` (index ${blockIndex} of its block)`;
}

/** The headline of a race, the line that names the earlier access, and advice. */
export function describeRace(
  view: ArrayBufferView,
  { isWrite, span }: Access,
  { index, earlier }: Race,
): { headline: string; other: string; advice: string } {
  const element = `index ${index} of ${describeView(view)}${placeInBlock(view, index)}`;
  const other = `${earlier.isWrite ? "a write" : "a read"} by ${earlier.span.party.name}`;
  return {
    headline: `Data race: ${isWrite ? "write to" : "read of"} ${element}, by ${span.party.name}`,
    other: `races with ${other}, at ${describeCallSite(earlier.site)}`,
    advice: "Give each its own elements, await the run first, or use Atomics on both sides",
  };
}
