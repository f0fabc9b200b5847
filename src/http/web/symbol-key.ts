/** The key of a private field of `object`, which is a symbol with this description. */
export function keyOf(object: object, name: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find(({ description }) => description === name);
}
