// Large plain data crosses as a flat list of its values, with each set of keys named once. A structured
// clone spells out every key of every record, and looks each one up again on the other side.
import { isProxy } from "../../platform/kinds.ts";
import { type Inspect, keyBytes, type Parcel, pack, shallowBytes, unpack } from "./clone.ts";
import { areAssignable } from "./plain.ts";

/** In `steps`: take the next of `values`, or of the leaves. Lower is an array's length, higher a shape. */
const Step = { VALUE: -1, LEAF: -2, EMPTY_ARRAY: -3 } as const;

/** Deeper data goes as a clone, which decides how deep is too deep. */
const MAX_DEPTH = 64;
/** With fewer objects than this, or with more values to each, the table costs more than it saves. */
const MIN_OBJECTS = 32;
const MAX_STEPS_PER_OBJECT = 64;

/** Its `value` is the list of leaves: the blocks and dates, which hold no other object. */
interface Table extends Parcel {
  readonly steps: Int32Array;
  readonly values: readonly unknown[];
  readonly shapes: readonly (readonly string[])[];
}

function isSameList(a: readonly string[], b: readonly string[]): boolean {
  if (a.length !== b.length) return false;
  for (let index = 0; index < a.length; index++) if (a[index] !== b[index]) return false;
  return true;
}

/** One walk over a value. It gives up on anything but a tree of plain objects, arrays and leaves. */
class Flattener {
  readonly steps: number[] = [];
  readonly values: unknown[] = [];
  readonly leaves: object[] = [];
  readonly shapes: string[][] = [];
  readonly objects = new Set<object>();
  bytes = 0;
  readonly #shapeIds = new Map<string, number>();
  /** The shape that was last met at each depth, which is most often the next one too. */
  readonly #lastShapes: number[] = [];

  add(value: unknown, depth: number): boolean {
    this.bytes += shallowBytes(value);
    if (typeof value !== "object" || value === null) {
      this.steps.push(Step.VALUE);
      this.values.push(value);
      return true;
    }
    if (depth > MAX_DEPTH || isProxy(value)) return false;
    const prototype = Object.getPrototypeOf(value);
    const isArray = Array.isArray(value);
    if (!isArray && prototype !== Object.prototype) {
      this.steps.push(Step.LEAF);
      this.leaves.push(value);
      return ArrayBuffer.isView(value) || prototype === Date.prototype || prototype === ArrayBuffer.prototype;
    }
    if (this.objects.size === this.objects.add(value).size) return false;
    return isArray ? this.#addArray(value, depth) : this.#addObject(value as Record<string, unknown>, depth);
  }

  #addArray(array: unknown[], depth: number): boolean {
    const items = Object.values(array);
    if (items.length !== array.length) return false;
    this.steps.push(Step.EMPTY_ARRAY - items.length);
    for (let index = 0; index < items.length; index++) {
      if (!(index in array && this.add(items[index], depth + 1))) return false;
    }
    return true;
  }

  #addObject(object: Record<string, unknown>, depth: number): boolean {
    const keys = Object.keys(object);
    const shape = this.#shapeOf(keys, depth);
    if (shape === undefined) return false;
    this.steps.push(shape);
    let count = 0;
    // The fastest way to read them. It skips one that a getter has deleted, which the count then shows.
    for (const key in object) if (key !== keys[count++] || !this.add(object[key], depth + 1)) return false;
    return count === keys.length;
  }

  #shapeOf(keys: string[], depth: number): number | undefined {
    let shape = this.#lastShapes[depth];
    if (shape !== undefined && isSameList(this.shapes[shape] as string[], keys)) return shape;
    const name = JSON.stringify(keys);
    shape = this.#shapeIds.get(name);
    if (shape === undefined) {
      if (!areAssignable(keys)) return undefined;
      shape = this.shapes.push(keys) - 1;
      this.#shapeIds.set(name, shape);
      this.bytes += keyBytes(keys);
    }
    this.#lastShapes[depth] = shape;
    return shape;
  }
}

function rebuild({ steps, values, shapes }: Table, leaves: readonly unknown[]): unknown {
  // Copies of a template share its hidden class, where adding key after key would make a dictionary.
  const templates = shapes.map((keys) => Object.fromEntries(keys.map((key) => [key, undefined])));
  let stepAt = 0;
  let valueAt = 0;
  let leafAt = 0;
  function next(): unknown {
    const step = steps[stepAt++] as number;
    if (step === Step.VALUE) return values[valueAt++];
    if (step === Step.LEAF) return leaves[leafAt++];
    if (step < 0) {
      const array: unknown[] = [];
      for (let left = Step.EMPTY_ARRAY - step; left > 0; left--) array.push(next());
      return array;
    }
    const object: Record<string, unknown> = { ...templates[step] };
    for (const key of shapes[step] as string[]) object[key] = next();
    return object;
  }
  return next();
}

/** As `pack`, and faster for large plain data. Only `unpackBulk` can read it. */
export function packBulk(value: unknown, inspect?: Inspect): Parcel {
  const flat = new Flattener();
  if (ArrayBuffer.isView(value) || !flat.add(value, 0)) return pack(value, inspect);
  const { steps, values, shapes, leaves, objects } = flat;
  const isWorthIt = objects.size >= MIN_OBJECTS && steps.length <= objects.size * MAX_STEPS_PER_OBJECT;
  if (!isWorthIt) return leaves.length > 0 ? pack(value, inspect) : { value, buffers: [], bytes: flat.bytes };
  const parcel = pack(leaves, inspect);
  const table: Table = {
    ...parcel,
    bytes: parcel.bytes + flat.bytes,
    steps: new Int32Array(steps),
    values,
    shapes,
  };
  return table;
}

/** The value within the clone of what `packBulk` made. */
export function unpackBulk(parcel: Parcel): unknown {
  const value = unpack(parcel);
  return "steps" in parcel ? rebuild(parcel as Table, value as unknown[]) : value;
}
