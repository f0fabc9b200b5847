// Puts a check at each access that may be one to a view. `t` and `k` stand for temporary variables:
//
//   a[i]          read((t = a)[k = i], t, k)          the engine's own `undefined` says that it is out of bounds
//   a[i] = v      (t = a)[k = i] = write(t, k, v)     after `v`, which may have ended the block
//   a[i]++        (t = a)[update(t, i)]++             a check in the key keeps the reference, and so `this`
//   a.fill(v)     (t = a).fill(call(t, "fill", k = v, k))   after the last argument
//   [a[i]] = v    [(t = target(a))[targetKey(t, i)]] = v
//   a?.b[i]       resume(k = null, t = (k = a)?.b, k)?.(t)[readKey(t, i)]
//
// Text is only inserted. So the engine still does each access, and in the same order. And none of it is a
// conditional, which a coverage tool would count as a branch.
import type {
  AnyNode,
  AssignmentExpression,
  CallExpression,
  MemberExpression,
  NewExpression,
  UpdateExpression,
} from "acorn";
import { READS_ARGUMENTS, RETURNS_ITERATOR, RETURNS_VIEW, TAKES_CALLBACK, VIEW_METHODS } from "./methods.ts";
import {
  dottedName,
  isIndexing,
  isInert,
  type Link,
  mayNameFunction,
  optionalLinkOf,
  propertyName,
  unwrap,
} from "./syntax.ts";
import type { Text, Writer } from "./writer.ts";

/** What the code around a node does with it. */
export type Role = "value" | "callee" | "deleted" | "target" | "end of chain";

/** How many arguments of a method the runtime is shown. */
const KEPT_ARGUMENTS = 4;

/** Where a stack points for an access: at its key, or at the method's name. */
function originOf(node: MemberExpression): number {
  return node.property.start;
}

/** Writes the checks of one file. */
export class Accesses {
  /** Reads that may be out of bounds, since the code asks whether they are. */
  readonly mayBeUndefined = new Set<AnyNode>();
  readonly #out: Writer;
  readonly #visit: (node: AnyNode, role?: Role) => void;
  readonly #checksOverflow: boolean;
  /** For a `?.`, the variable that is nullish if it has skipped the rest of its chain. */
  readonly #skipFlags = new Map<Link, string>();

  constructor(out: Writer, visit: (node: AnyNode, role?: Role) => void, checksOverflow: boolean) {
    this.#out = out;
    this.#visit = visit;
    this.#checksOverflow = checksOverflow;
  }

  /** Puts text around an expression, and rewrites that too. */
  wrap(node: AnyNode, text: Text, origin = node.start): void {
    this.#out.wrap(node, text, origin, () => this.#visit(node));
  }

  member(node: MemberExpression, role: Role): void {
    const out = this.#out;
    if (!isIndexing(node) || role === "deleted") {
      this.#object(node);
      this.#visit(node.property);
    } else if (role === "target") {
      const t = out.temporary();
      this.wrap(node.object, [`(${t}=@target(`, "))"], originOf(node));
      const rest = `,${this.#checksOverflow},${out.place()})`;
      out.hold(1, () => this.wrap(node.property, [`@targetKey(${t},`, rest]));
    } else if (this.mayBeUndefined.has(node)) {
      this.#checkInKey(node, "peekKey");
    } else if (role === "callee") {
      this.#checkInKey(node, "methodKey");
    } else if (optionalLinkOf(node)) {
      this.#checkInKey(node, "readKey");
    } else {
      const [t, k] = [out.temporary(), out.temporary(1)];
      out.wrap(node, ["@read(", `,${t},${k},${out.place()})`], originOf(node), () => this.#capture(node));
    }
  }

  assignment({ operator, right }: AssignmentExpression, left: MemberExpression): void {
    const out = this.#out;
    const [t, k, place] = [out.temporary(), out.temporary(1), out.place()];
    const isPlain = operator === "=";
    // These write only if they evaluate their right side.
    const isLogical = /^(&&|\|\||\?\?)=$/.test(operator);
    if (isPlain) this.#capture(left);
    else this.#checkInKey(left, isLogical ? "readKey" : "update", `${k}=`);
    let text: Text = [`@write(${t},${k},`, `,${place})`];
    if (this.#checksOverflow) {
      text = [
        isPlain || isLogical ? `@store(${t},${k},` : `@combine(${t},${k},@element(${t},${k}),"${operator}",`,
        text[1],
      ];
    } else if (!isPlain && !isLogical && isInert(right)) {
      return;
    }
    this.wrap(right, text, originOf(left));
  }

  update({ operator }: UpdateExpression, argument: MemberExpression): void {
    if (this.#checksOverflow) this.#checkInKey(argument, operator === "++" ? "increment" : "decrement");
    else this.#checkInKey(argument, "update");
  }

  call(node: CallExpression, role: Role): void {
    const callee = unwrap(node.callee);
    const isMethod = callee.type === "MemberExpression" && callee.object.type !== "Super";
    const name = (isMethod && propertyName(callee)) || "";
    const isChecked = isMethod && (isIndexing(callee) || VIEW_METHODS.has(name));
    const write = (): void => (isChecked ? this.#methodCall(node, callee, name) : this.#otherCall(node));
    const out = this.#out;
    // Text around a link in the middle of a chain would cut the chain.
    if (optionalLinkOf(node) && role !== "end of chain") write();
    else if (RETURNS_VIEW.test(name)) out.wrap(node, ["@made(", ")"], node.start, write);
    else if (!RETURNS_ITERATOR.test(name)) write();
    else out.wrap(node, ["@guard(", `,${out.temporary()},${out.place()})`], node.start, write);
  }

  construction(node: NewExpression): void {
    const write = (): void => {
      // A call in the callee would take the `new` for itself.
      this.#out.parenthesize(node.callee, () => this.#visit(node.callee));
      this.#arguments(node);
    };
    if (node.arguments.length === 0) write();
    else this.#out.wrap(node, ["@made(", ")"], node.start, write);
  }

  #otherCall(node: CallExpression): void {
    this.#visit(node.callee, "callee");
    this.#setSkipFlag(node);
    this.#arguments(node);
  }

  #arguments(node: CallExpression | NewExpression): void {
    const name = dottedName(node.callee);
    // A second argument is a limit, or makes it a comparison or an atomic access.
    const readsAll = name.endsWith(".from") || (node.arguments.length === 1 && !name.startsWith("Atomics."));
    for (const argument of node.arguments) {
      if (!READS_ARGUMENTS.test(name) || argument.type === "SpreadElement") this.#visit(argument);
      else this.wrap(argument, ["@passed(", `,"${name}",${this.#out.place()},${readsAll})`]);
    }
  }

  /** `name` is empty if it is computed. */
  #methodCall(node: CallExpression, callee: MemberExpression, name: string): void {
    const out = this.#out;
    const [t, k, place, origin] = [out.temporary(), out.temporary(1), out.place(), originOf(callee)];
    const last = node.arguments.at(-1);
    const key = name === "" ? k : `"${name}"`;
    if (name === "") this.#checkInKey(callee, "methodKey", `${k}=`);
    else this.#object(callee, last ? [`${t}=`, ""] : [`${t}=@receiver(`, `,${key},${place})`]);
    this.#setSkipFlag(node);
    out.hold(2, () => {
      if (READS_ARGUMENTS.test(dottedName(callee))) this.#arguments(node);
      else this.#methodArguments(node, `${t},${key}`, TAKES_CALLBACK.test(name), place, origin);
    });
  }

  /** Keeps the first arguments, which say what the method touches. `method` is the text of its receiver and name. */
  #methodArguments(
    { arguments: all }: CallExpression,
    method: string,
    takesCallback: boolean,
    place: number,
    origin: number,
  ): void {
    const out = this.#out;
    const spreadAt = all.findIndex(({ type }) => type === "SpreadElement");
    // An assignment beside a function would give it a name in stacks. Only `sort` takes one, and nothing else.
    const keepsNone = takesCallback || all.some(mayNameFunction);
    const count = keepsNone ? 0 : Math.min(KEPT_ARGUMENTS, spreadAt < 0 ? all.length : spreadAt);
    const isComplete = spreadAt < 0 && (!keepsNone || all.length === 1);
    const kept = Array.from({ length: count }, (_, index) => out.temporary(index));
    // The variables must not keep the arguments alive.
    const clearing = [...kept, "void 0"].join("=");
    const check: Text = [`@call(${method},`, `,${[place, isComplete, ...kept, clearing]})`];
    out.hold(count, () => {
      for (const [index, argument] of all.entries()) {
        const value = argument.type === "SpreadElement" ? argument.argument : argument;
        const write = (): void => {
          if (value !== argument) this.wrap(value, ["@spread(", `,${out.place()})`]);
          else if (index < count) this.wrap(value, [` ${kept[index]}=`, ""]);
          else if (index === 0 && takesCallback)
            this.wrap(value, [`@callback(${method},`, `,${out.place()})`]);
          else this.#visit(value);
        };
        if (index < all.length - 1) write();
        else out.wrap(value, check, origin, write);
      }
    });
  }

  /** Leaves the object in the first free variable, and the key in the second. */
  #capture(node: MemberExpression): void {
    const out = this.#out;
    const [t, k] = [out.temporary(), out.temporary(1)];
    this.#object(node, [`${t}=`, ""]);
    out.hold(1, () => this.wrap(node.property, [`${k}=`, ""]));
  }

  /** Leaves the object in the first free variable, and passes it to `check` with the key. */
  #checkInKey(node: MemberExpression, check: string, beforeKey = ""): void {
    const out = this.#out;
    const t = out.temporary();
    this.#object(node, [`${t}=`, ""]);
    out.hold(1, () => this.wrap(node.property, [`@${check}(${t},${beforeKey}`, `,${out.place()})`]));
  }

  /** Writes the object of `node`. `assignment` is text around it that assigns it to the first free variable. */
  #object(node: MemberExpression, assignment?: Text): void {
    const { object } = node;
    const out = this.#out;
    const flag = this.#skipFlags.get(node);
    if (assignment === undefined) {
      if (flag === undefined) this.#visit(object);
      else this.wrap(object, [`(${flag}=`, ")"]);
      return;
    }
    const [before, after] = assignment;
    const optional = node.optional ? undefined : optionalLinkOf(object);
    if (optional === undefined) {
      this.wrap(object, [`(${flag === undefined ? "" : `${flag}=`}${before}`, `${after})`], originOf(node));
      return;
    }
    // Parentheses end a chain. So it goes on with a `?.` of its own, which skips the rest if that one did.
    const [t, skip] = [out.temporary(), this.#skipFlags.get(optional) ?? out.temporary(1)];
    this.#skipFlags.set(optional, skip);
    const text: Text = [`@resume(${skip}=null,${before}`, `${after},${skip})?.(${t})`];
    out.hold(2, () => this.wrap(object, text, originOf(node)));
  }

  /** An optional call evaluates its arguments only if it is made. */
  #setSkipFlag(node: CallExpression): void {
    const flag = this.#skipFlags.get(node);
    if (flag !== undefined) this.#out.insert(node.arguments[0]?.start ?? node.end - 1, `...${flag}=[],`);
  }
}
