// A table of strings has two kinds of memory, its rows and its key store, and each doubles by itself. At a cap, the
// one that is refused takes room from the other, so that both are full at about the same time.
import { isWorthRetrying } from "../../allocator/blocks/block.ts";
import { OVER_BLOCK_LIMIT } from "../../allocator/capped/quota.ts";
import { OutOfMemoryError } from "../../common/errors.ts";
import { FIRST_BLOCK_BYTES, shortfallBytes } from "../storage/growable.ts";
import type { HashTable } from "./hash-table.ts";
import type { KeyStore } from "./key-store.ts";

/** The place of a record is kept in 32 bits. */
const MAX_STORE_BYTES = 0xffff_ffff;

/** Deleted keys are dropped, instead of growing, once they take this share of the bytes. */
const COMPACT_SHARE = 0.125;

type Rows = HashTable & { compact(): void };

/** Makes room for one more row, and for a record of `bytes` at the end of the store. */
export function makeRoom(rows: Rows, store: KeyStore, bytes: number): void {
  rows.checkUsable();
  const wasEmpty = rows.capacity === 0 && store.capacity === 0;
  try {
    if (rows.length === rows.capacity) roomForRow(rows, store, bytes);
    if (!store.hasRoom(bytes, rows.length)) roomForKey(rows, store, bytes);
  } catch (error) {
    if (wasEmpty) rows.shrink(0);
    throw error;
  }
}

/** Cuts the store to `capacity`, which is enough for its live keys, as far as the allocator can. */
export function shrinkStore(rows: Rows, store: KeyStore, capacity: number): void {
  rows.compact();
  try {
    store.shrink(capacity);
  } finally {
    rows.refresh();
  }
}

function roomForRow(rows: Rows, store: KeyStore, bytes: number): void {
  try {
    rows.growRows();
  } catch (refusal) {
    const needed = store.neededBytes(bytes, rows.length);
    const kept = spareToKeep(rows, refusal, store.capacity - needed, rows.unitBytes);
    const share = needed / (needed + (rows.length + 1) * rows.unitBytes);
    shrinkStore(rows, store, needed + Math.floor(kept * share));
    retry(rows, () => rows.growRows());
  }
}

function roomForKey(rows: Rows, store: KeyStore, bytes: number): void {
  const needed = store.neededBytes(bytes, rows.length);
  try {
    if (needed > store.capacity || store.deadBytes < store.usedBytes * COMPACT_SHARE)
      growStore(rows, store, needed);
  } catch (refusal) {
    if (!isWorthRetrying(refusal)) throw refusal;
    if (needed <= store.capacity) {
      if (!store.isCompactionPaid) {
        if (!rows.pacer.allowsPass) throw refusal;
        rows.pacer.countPass();
      }
    } else if (store.hasSlack && isOnlySlackTooLarge(store, bytes, refusal as OutOfMemoryError)) {
      store.hasSlack = false;
      if (!store.hasRoom(bytes, rows.length)) roomForKey(rows, store, bytes);
    } else {
      const count = rows.length + 1;
      const kept = spareToKeep(
        rows,
        refusal,
        (rows.capacity - count) * rows.unitBytes,
        needed - store.capacity,
      );
      rows.shrink(count + Math.floor((kept * count) / (needed + count * rows.unitBytes)));
      retry(rows, () => growStore(rows, store, needed));
    }
  }
  if (store.usedBytes + bytes > store.capacity) rows.compact();
}

/** Under `maxBlockBytes`, keys come before slack. */
function isOnlySlackTooLarge(store: KeyStore, bytes: number, refusal: OutOfMemoryError): boolean {
  return (
    OVER_BLOCK_LIMIT in refusal && store.usedBytes - store.deadBytes + bytes <= (refusal.limit as number)
  );
}

function growStore(rows: Rows, store: KeyStore, needed: number): void {
  const least = Math.max(needed, store.capacity + 1);
  if (least > MAX_STORE_BYTES) throw new OutOfMemoryError(`The keys of a ${rows.owner} take at most 4 GiB`);
  try {
    rows.pacer.grow(store, least, Math.min(Math.max(store.capacity * 2, FIRST_BLOCK_BYTES), MAX_STORE_BYTES));
  } finally {
    rows.refresh();
  }
}

/** How much is left of `spareBytes` once the refused side has had its `wantedBytes`. Throws if a trim is of no use. */
function spareToKeep(rows: Rows, refusal: unknown, spareBytes: number, wantedBytes: number): number {
  if (!isWorthRetrying(refusal) || OVER_BLOCK_LIMIT in (refusal as Error) || !rows.pacer.allowsPass)
    throw refusal;
  const kept = spareBytes - Math.ceil(Math.min(wantedBytes, shortfallBytes(refusal) || wantedBytes));
  if (kept < 0) throw refusal;
  rows.pacer.countPass();
  return kept;
}

/** Grows after a trim. If that fails, the allocator cannot reuse what it got back, and another trim would be no better. */
function retry(rows: Rows, grow: () => void): void {
  try {
    grow();
  } catch (refusal) {
    if (isWorthRetrying(refusal)) rows.pacer.pause();
    throw refusal;
  }
}
