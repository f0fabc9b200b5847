// The work that every pool is given. The peers call these functions by name.

/** An input of the size that a job queue might carry. */
export interface Order {
  id: number;
  customer: string;
  prices: number[];
}

/** A trivial task on a number. */
export function double(number: number): number {
  return number * 2;
}

/** A trivial task on a small object. */
export function total({ id, customer, prices }: Order): { id: number; customer: string; total: number } {
  return { id, customer, total: prices.reduce((sum, price) => sum + price, 0) };
}

/** A fixed amount of computing, so that a thread which waits for a core gains nothing by it. */
export function burn(steps: number): number {
  let state = 1;
  for (let step = 0; step < steps; step++) state = (Math.imul(state, 1103515245) + 12345) ^ (state >>> 7);
  return state;
}

/** Returns its input. */
export function echo(input: unknown): unknown {
  return input;
}

/** Reads both ends of a block. */
export function ends(block: Uint8Array): number {
  return (block[0] ?? 0) + (block.at(-1) ?? 0);
}

/** Yields `count` small objects. */
export function* rows(count: number): Generator<{ id: number; name: string; price: number }, void> {
  for (let id = 0; id < count; id++) yield { id, name: `item ${id}`, price: id / 4 };
}
