/** Compares the entries at two indices: negative if `a` goes first, positive if `b` does. */
export type CompareIndices = (a: number, b: number) => number;

/** Merges the sorted runs from `start` to `middle` and from `middle` to `end` into `to`. */
function merge(
  from: Int32Array,
  to: Int32Array,
  start: number,
  middle: number,
  end: number,
  compare: CompareIndices,
): void {
  let left = start;
  let right = middle;
  let at = start;
  // Runs that are in order already, as runs of equal entries are, take one comparison.
  if (middle < end && compare(from[middle - 1] as number, from[middle] as number) > 0) {
    while (left < middle && right < end) {
      const isRightFirst = compare(from[left] as number, from[right] as number) > 0;
      to[at++] = from[isRightFirst ? right++ : left++] as number;
    }
  }
  while (left < middle) to[at++] = from[left++] as number;
  while (right < end) to[at++] = from[right++] as number;
}

/** Sorts the indices of `first` with a stable merge sort. Returns the block that has the order, and the one that is free. */
export function mergeSort(
  first: Int32Array,
  second: Int32Array,
  compare: CompareIndices,
): [order: Int32Array, spare: Int32Array] {
  const { length } = first;
  let [from, to] = [first, second];
  for (let index = 0; index < length; index++) from[index] = index;
  for (let run = 1; run < length; run *= 2) {
    for (let start = 0; start < length; start += run * 2) {
      merge(from, to, start, Math.min(start + run, length), Math.min(start + run * 2, length), compare);
    }
    [from, to] = [to, from];
  }
  return [from, to];
}

/** Whether `a` comes before `b` as a typed array sorts: least first, and NaN last. */
export function isLess(a: number | bigint, b: number | bigint): boolean {
  return a < b || (Number.isNaN(b) && !Number.isNaN(a));
}
