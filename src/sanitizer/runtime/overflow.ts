// The checks of `overflow: true`. Each also does the check that it stands in for.
import { typedArrayName } from "../../platform/kinds.ts";
import { update, write } from "./elements.ts";
import { describeView } from "./known-views.ts";
import { SLOT_MASK } from "./slots.ts";
import { ThreadState } from "./thread-state.ts";

const { isView } = ArrayBuffer;
const state = /* @__PURE__ */ ThreadState.get();
const { limits, liveViews } = state;

const RANGES: Readonly<Record<string, readonly [least: number | bigint, most: number | bigint]>> = {
  Int8Array: [-128, 127],
  Uint8Array: [0, 255],
  Int16Array: [-32_768, 32_767],
  Uint16Array: [0, 65_535],
  Int32Array: [-2_147_483_648, 2_147_483_647],
  Uint32Array: [0, 4_294_967_295],
  BigInt64Array: [-0x8000_0000_0000_0000n, 0x7fff_ffff_ffff_ffffn],
  BigUint64Array: [0n, 0xffff_ffff_ffff_ffffn],
};

const NO_RANGE = [-Infinity, Infinity] as const;

/** What `a op= b` stores. Both are numbers, or both are bigints. */
function resultOf(a: number, operator: string, b: number): number {
  switch (operator) {
    case "+=":
      return a + b;
    case "-=":
      return a - b;
    case "*=":
      return a * b;
    case "/=":
      return a / b;
    case "%=":
      return a % b;
    case "**=":
      return a ** b;
    case "<<=":
      return a << b;
    case ">>=":
      return a >> b;
    case ">>>=":
      return a >>> b;
    case "&=":
      return a & b;
    case "|=":
      return a | b;
    default:
      return a ^ b;
  }
}

function checkFits(view: ArrayBufferView, key: unknown, value: unknown, place: number): void {
  const fits =
    view === liveViews[place & SLOT_MASK] &&
    typeof value === "number" &&
    value >= (limits[(place & SLOT_MASK) * 2] as number) &&
    value <= (limits[(place & SLOT_MASK) * 2 + 1] as number);
  if (!fits) checkRange(view, key, value, place);
}

function checkRange(view: ArrayBufferView, key: unknown, value: unknown, place: number): void {
  const [least, most] = RANGES[typedArrayName(view) as string] ?? NO_RANGE;
  if (view === liveViews[place & SLOT_MASK]) {
    limits[(place & SLOT_MASK) * 2] = Number(least);
    limits[(place & SLOT_MASK) * 2 + 1] = Number(most);
  }
  if (typeof key !== "number" || typeof value !== typeof least) return;
  const number = value as number;
  if ((number >= least && number <= most) || (typeof value === "number" && !Number.isInteger(value))) return;
  const headline = `Write of ${value} to index ${key} of ${describeView(view)} overflows: it holds ${least} to ${most}`;
  const advice = "If it wraps on purpose, mask the value, or put // allokit-ignore above the statement";
  state.fail(headline, view, advice);
}

/** The element at `key`, if `object` is a view, where reading it has no effect. */
export function element(object: unknown, key: unknown): unknown {
  return isView(object) && typeof key === "number" ? (object as Uint8Array)[key] : undefined;
}

/** As `write`. */
export function store<T>(object: unknown, key: unknown, value: T, place: number): T {
  // One test for all that is usual, since the engine inlines only so much.
  if (
    isView(object) &&
    !(
      object === liveViews[place & SLOT_MASK] &&
      typeof key === "number" &&
      (object as Uint8Array)[key] !== undefined &&
      typeof value === "number" &&
      value >= (limits[(place & SLOT_MASK) * 2] as number) &&
      value <= (limits[(place & SLOT_MASK) * 2 + 1] as number)
    )
  )
    checkRange(object, key, write(object, key, value, place), place);
  return value;
}

/** As `write`, for an element that was `old` and is combined with `value`. */
export function combine<T>(
  object: unknown,
  key: unknown,
  old: unknown,
  operator: string,
  value: T,
  place: number,
): T {
  write(object, key, value, place);
  const operand = typeof value === "boolean" ? Number(value) : value;
  if (old !== undefined && typeof old === typeof operand)
    checkFits(object as ArrayBufferView, key, resultOf(old as number, operator, operand as number), place);
  return value;
}

/** As `update`, for `++`. */
export function increment<K>(object: unknown, key: K, place: number): K {
  let value = element(object, update(object, key, place)) as number | undefined;
  if (value !== undefined) checkFits(object as ArrayBufferView, key, ++value, place);
  return key;
}

/** As `update`, for `--`. */
export function decrement<K>(object: unknown, key: K, place: number): K {
  let value = element(object, update(object, key, place)) as number | undefined;
  if (value !== undefined) checkFits(object as ArrayBufferView, key, --value, place);
  return key;
}
