// A pattern such as `[a[i], b[j]] = pair` finds its values only after it has evaluated its targets. So a view's place
// in it is taken by an object with a setter, which does the check.
import { write } from "./elements.ts";
import { store } from "./overflow.ts";

class Target {
  readonly #view: ArrayBufferView;
  #key: unknown;
  #check = write;
  #place = 0;

  constructor(view: ArrayBufferView) {
    this.#view = view;
  }

  static keyOf(object: unknown, key: unknown, checksOverflow: boolean, place: number): unknown {
    if (typeof object !== "object" || object === null || !(#view in object)) return key;
    object.#key = key;
    object.#check = checksOverflow ? store : write;
    object.#place = place;
    return "value";
  }

  set value(value: number) {
    (this.#view as Uint8Array)[this.#key as number] = this.#check(this.#view, this.#key, value, this.#place);
  }
}

/** The object to assign to in the place of `object`. */
export function target(object: unknown): unknown {
  return ArrayBuffer.isView(object) ? new Target(object) : object;
}

/** The key to assign to in the place of `key`. `object` is what `target` returned. */
export const targetKey: typeof Target.keyOf = Target.keyOf;
