// Random programs that index much and have no fault. All that they do is logged, in order.
// biome-ignore-all lint/suspicious/noTemplateCurlyInString: the strings are code
import { randomFrom } from "../collections/allocators.ts";

/** `spy` is a proxy whose properties are spies, `key` has a `toString`, and `log` returns its argument. */
const PRELUDE = `
const effects = [];
const names = new WeakMap();
const nameOf = (x) => names.get(x) ?? (typeof x === "function" ? "fn " + x.name : Object(x) === x ? "object" : String(x));
const log = (x) => (effects.push("log " + nameOf(x)), x);
const spyOf = (name) => {
  const note = (...words) => effects.push(name + " " + words.map(nameOf).join());
  const spy = new Proxy(function () {}, {
    get: (_, key) => key === Symbol.toPrimitive ? () => (note("primitive"), 1) : key === "then" ? undefined
      : key === Symbol.iterator ? function* () { note("next"); yield 1; note("next"); yield spy; }
      : (note("get", key), spyOf(name + "." + String(key))),
    set: (_, key, value) => note("set", key, value),
    deleteProperty: (_, key) => note("delete", key),
    apply: (_, self, values) => (note("call", self, ...values), spyOf(name + "()")),
    construct: (_, values) => (note("new", ...values), spyOf("new " + name)),
  });
  names.set(spy, name);
  return spy;
};
const spy = spyOf("spy"), none = null, list = [0, 1, 2, 3], view = Float64Array.of(0, 1, 2, 3);
const key = { toString: () => (effects.push("key"), "k") };
let x = 0, y = 1;
`;

/** In a template, E is an expression, O an object, K a key, T a target, I an index of `view` and S a statement. */
const GRAMMAR = {
  E: [
    ...["1", "x", "y++", "none", "spy", "key"],
    ...[
      "log(E)",
      "O[K]",
      "view[I]",
      "(T = E)",
      "(T += E)",
      "(T ||= E)",
      "(T ??= E)",
      "(T &&= E)",
      "T++",
      "(--T)",
    ],
    ...[
      "O[K](E, E)",
      "O[K]()",
      "(O[K])(E)",
      "(0, O[K])(E)",
      "O.fill(E)",
      "O.set(E, E)",
      "O.slice()",
      "O.values()",
    ],
    ...["O.map(E, ...O)", "O[K]`${E}`", "new O[K](E)", "new (O[K])", "(delete O[K])", "(typeof O[K])"],
    ...[
      "(O[K] === undefined)",
      "(E, E)",
      "(E ? E : E)",
      "(E && E)",
      "(await E)",
      "(yield E)",
      "[...O, E].length",
    ],
    ...["N?.[K]", "N?.a[K]", "N?.[K][K]", "N?.[K](E)[K]", "N?.a.fill(E)[K]", "N?.(E)[K]", "(N?.[K])?.[K]"],
    ...["N?.[K]?.(E).at(E)", "(delete N?.a[K])", "N?.a?.b[K].set(E, E)", "N?.slice().values()[K]"],
    ...["([T, T = E] = O)", "({ a: T, [K]: T } = O)", "({ 0: x, [K]: y } = O, x)", "(T = function () {})"],
    ...["view.at(I)", "view.subarray(1).fill(y)[0]", "view.reduce((a, b, n) => a + log(n), 0)"],
    ...[
      "(() => P)()",
      "((a = P, { [log(1)]: b = P } = {}) => a)()",
      "new (class { a = P; static b = P })().a",
    ],
    ...["({ __proto__: spy, f() { return super[log(1)](super[x] = P); } }).f()"],
  ],
  // What may stand in a function of its own, so no `await` or `yield`.
  P: ["x", "spy[log(y++)]", "spy[x][spy[y]++]", "(view[y & 3] += spy[key]())", "none?.[log(1)][x]"],
  O: ["spy", "spy", "log(spy)", "spy[K]", "spy.a", "(E, spy)"],
  N: ["none", "spy", "log(none)", "(E, spy)", "O"],
  K: ["0", "key", "y++", "'k'", "E", "(await x)", "log(2)"],
  I: ["0", "y++ & 3", "log(2)", "(E, 1)"],
  T: ["x", "list[I]", "O[K]", "O[K]", "view[I]", "O.a"],
  S: [
    ...["log(E)", "T = E", "x = E\n;[T] = O", "x = y\nspy[K]++", "x\nnew spy[K]", "if (E) { S } else S"],
    ...[
      "for (T of O) S",
      "for (const n of view) log(n)",
      "for (T in { a: 1 }) S",
      "yield* O",
      "{ const [a, b = E] = O }",
    ],
  ],
};

/** How many of a rule's first templates name no other rule. */
const LEAVES = { E: 6, P: 5, O: 3, N: 3, K: 4, I: 3, T: 1, S: 1 };

/** A program whose result is the list of its effects. */
export function programOf(seed) {
  const random = randomFrom(seed * 7919);
  const expand = (rule, depth) =>
    GRAMMAR[rule][random(depth > 3 ? LEAVES[rule] : GRAMMAR[rule].length)].replace(
      /\b[EPONKITS]\b/g,
      (inner) => expand(inner, depth + 1),
    );
  const statements = Array.from(
    { length: 6 },
    () => `try { ${expand("S", 0)} } catch (error) { log(error.name) }`,
  );
  return `${seed % 2 ? '"use strict";' : ""}${PRELUDE}
    async function* main() {\n${statements.join("\n")}\n}
    const run = async () => { for await (const value of main()) log(value); };
    // Two at once, which would mix up any variable that they shared.
    await Promise.all([run(), run()]);
    return [...effects, ...view];`;
}
