import type { Channel } from "allokit";

/** A point in the plane. */
export interface Point {
  x: number;
  y: number;
}

/** One side of a polygon. */
export interface Segment {
  from: Point;
  to: Point;
}

/** The sides of a polygon, the closing one last. It takes no channel, so it does no I/O. */
export function splitIntoSegments(polygon: readonly Point[]): Segment[] {
  if (polygon.length < 2) return [];
  return polygon.map((from, index) => ({ from, to: polygon[(index + 1) % polygon.length] as Point }));
}

/** The same sides, each also reported on `debug`. The signature shows that this one does I/O. */
export async function splitIntoSegmentsWithDebug(
  debug: Channel,
  polygon: readonly Point[],
): Promise<Segment[]> {
  const segments = splitIntoSegments(polygon);
  for (const { from, to } of segments) await debug(`(${from.x}, ${from.y}) -> (${to.x}, ${to.y})`);
  return segments;
}
