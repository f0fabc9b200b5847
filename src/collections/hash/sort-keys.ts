// Multikey quicksort. It sorts by three bytes at a time, which it copies beside each index. So it reads a key once for
// each three bytes that it shares with another, where a comparison sort would miss the cache at every step.
import type { KeyStore } from "./key-store.ts";

const DIGIT_BYTES = 3;

/** Sorts the indices of `order` by the bytes of their keys, which all differ. `digits` is working memory of that length. */
export function sortByBytes(
  store: KeyStore,
  records: Uint32Array,
  order: Int32Array,
  digits: Int32Array,
): void {
  /** A digit is three bytes, padded with zeros, and then how many are left, where 4 stands for more. */
  function readDigits(start: number, end: number, depth: number): void {
    const { block } = store;
    for (let at = start; at < end; at++) {
      const record = records[order[at] as number] as number;
      const from = store.startOf(record) + depth;
      const left = store.endOf(record) - from;
      let digit = 0;
      for (let byte = 0; byte < DIGIT_BYTES; byte++)
        digit = (digit << 8) | (byte < left ? (block[from + byte] as number) : 0);
      digits[at] = (digit << 3) | Math.min(left, DIGIT_BYTES + 1);
    }
  }

  function swap(a: number, b: number): void {
    const index = order[a] as number;
    const digit = digits[a] as number;
    order[a] = order[b] as number;
    digits[a] = digits[b] as number;
    order[b] = index;
    digits[b] = digit;
  }

  function sort(start: number, end: number, depth: number): void {
    while (end - start > 1) {
      const pivot = digits[start + Math.floor(Math.random() * (end - start))] as number;
      let less = start;
      let more = end;
      for (let at = start; at < more; ) {
        const digit = digits[at] as number;
        if (digit < pivot) swap(less++, at++);
        else if (digit > pivot) swap(at, --more);
        else at++;
      }
      // Only one key can end in these bytes, unless the memory was overwritten.
      const equalEnd = (pivot & 7) > DIGIT_BYTES && more - less > 1 ? more : less;
      readDigits(less, equalEnd, depth + DIGIT_BYTES);
      // The loop takes the largest part, which bounds the depth of the stack.
      const largest = Math.max(less - start, equalEnd - less, end - more);
      if (equalEnd - less === largest) {
        sort(start, less, depth);
        sort(more, end, depth);
        [start, end, depth] = [less, equalEnd, depth + DIGIT_BYTES];
      } else {
        sort(less, equalEnd, depth + DIGIT_BYTES);
        if (less - start === largest) {
          sort(more, end, depth);
          end = less;
        } else {
          sort(start, less, depth);
          start = more;
        }
      }
    }
  }

  for (let index = 0; index < order.length; index++) order[index] = index;
  readDigits(0, order.length, 0);
  sort(0, order.length, 0);
}
