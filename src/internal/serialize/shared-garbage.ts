// A shared buffer is freed only when every thread that has seen it has collected garbage. V8 does not count such
// buffers, so a thread that makes few objects may never collect. This module counts the buffers that cross between
// threads or are freed, and forces a collection when they add up. Like the heap, its state belongs to the whole thread.
import { collectGarbage, isWorthCollecting } from "../../platform/inspector/collect-garbage.ts";
import type { Parcel } from "./clone.ts";

/** A collection takes milliseconds, which is less than it takes to fill this much memory. */
const MIN_BYTES_PER_COLLECTION = 32 * 1024 * 1024;

/** Asks another thread to collect too. It is told how many bytes of buffers may have become garbage. */
export type Peer = (bytes: number) => void;

/** The buffers that have been counted, by this thread or by the one that sent them. */
const counted = /* @__PURE__ */ new WeakSet<SharedArrayBuffer>();
/** The threads that have exchanged a shared buffer with this one since its last collection. */
const peers = /* @__PURE__ */ new Set<Peer>();
let uncollectedBytes = 0;

/** Collects, if enough may have become garbage. */
export function collectIfDue(): void {
  const bytes = uncollectedBytes;
  if (bytes < MIN_BYTES_PER_COLLECTION || !isWorthCollecting(bytes)) return;
  uncollectedBytes = 0;
  for (const peer of peers) peer(bytes);
  peers.clear();
  collectGarbage();
}

function count(newBytes: number, peer: Peer | undefined): void {
  // The new buffers are alive, so only the earlier ones can make a collection worthwhile.
  if (newBytes > 0) collectIfDue();
  uncollectedBytes += newBytes;
  if (peer !== undefined) peers.add(peer);
}

/** Counts `bytes` of a buffer that were freed, unless it was counted when it crossed. */
export function countFreed(buffer: ArrayBufferLike, bytes: number): void {
  if (!counted.has(buffer as SharedArrayBuffer)) uncollectedBytes += bytes;
}

/** Counts the buffers that are about to be sent, and returns the size of those that have never crossed before. */
export function countSent(buffers: readonly SharedArrayBuffer[], peer?: Peer): number {
  let newBytes = 0;
  for (const buffer of buffers) {
    if (!counted.has(buffer)) newBytes += buffer.byteLength;
    counted.add(buffer);
  }
  count(newBytes, peer);
  return newBytes;
}

/** Counts the buffers that have arrived. Each arrival is a new object, so only the sender knows which are new. */
export function countReceived(buffers: readonly SharedArrayBuffer[], newBytes: number, peer?: Peer): void {
  for (const buffer of buffers) counted.add(buffer);
  count(newBytes, peer);
}

/** Counts the shared buffers of a parcel that is about to be sent, and notes the result in it. */
export function countSentParcel(parcel: Parcel, peer?: Peer): Parcel {
  if (parcel.shared !== undefined) parcel.newSharedBytes = countSent(parcel.shared, peer);
  return parcel;
}

/** Counts the shared buffers of a parcel that has arrived. */
export function countReceivedParcel(parcel: Parcel, peer?: Peer): Parcel {
  if (parcel.shared !== undefined) countReceived(parcel.shared, parcel.newSharedBytes ?? 0, peer);
  return parcel;
}

/** Answers the request of a thread that has this one as a `Peer`. */
export function collectForPeer(bytes: number): void {
  uncollectedBytes += bytes;
  collectIfDue();
}

/** Forgets a thread that has ended. */
export function removePeer(peer: Peer): void {
  peers.delete(peer);
}
