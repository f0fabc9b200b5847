import { type Allocator, ArrayList } from "allokit";

function isOdd(number: number): boolean {
  return Math.abs(number % 2) === 1;
}

/** Adds up the odd numbers. It takes no allocator, so its signature says that it needs no memory. */
export function sumOddNumbers(numbers: Iterable<number>): number {
  let sum = 0;
  for (const number of numbers) if (isOdd(number)) sum += number;
  return sum;
}

/**
 * The same sum, by way of a list of the odd numbers.
 *
 * @throws {OutOfMemoryError} When the allocator refuses room for the list.
 */
export function sumOddNumbersInTwoPhases(allocator: Allocator, numbers: Iterable<number>): number {
  using odd = new ArrayList(allocator, Float64Array);
  for (const number of numbers) if (isOdd(number)) odd.append(number);
  return odd.items.reduce((sum, number) => sum + number, 0);
}
