import type { AnyNode } from "acorn";
import { RUNTIME_NAME } from "../runtime/names.ts";
import type { Insertion } from "./insertions.ts";
import { isAnonymous } from "./syntax.ts";

/** What goes before an expression, and what goes after it. */
export type Text = readonly [before: string, after: string];

/** How many temporary variables of one function are in use, and the most that were. */
interface Temporaries {
  used: number;
  most: number;
}

/** Collects the text that goes into one file, and names the variables that it needs. */
export class Writer {
  /** In the order of the text, wherever offsets are equal. */
  readonly insertions: Insertion[] = [];
  #temporaries: Temporaries = { used: 0, most: 0 };
  #place = 0;

  /** Files number their places from a hash of their name and `text`, so that no two are likely to meet. */
  constructor(text: string) {
    for (let index = 0; index < text.length; index++)
      this.#place = Math.imul(this.#place ^ text.charCodeAt(index), 0x0100_0193);
    // The engine keeps up to 31 bits without allocating.
    this.#place >>>= 3;
  }

  /** The number by which the runtime knows one place in the code. */
  place(): number {
    return ++this.#place;
  }

  /** Puts `text` in. In it, `@name` is a function of the runtime. */
  insert(at: number, text: string, origin = at): Insertion {
    const insertion = { at, text: text.replaceAll("@", ` ${RUNTIME_NAME}.`), origin };
    this.insertions.push(insertion);
    return insertion;
  }

  /** Puts in a statement that stands for nothing in the source. */
  declare(at: number, text: string): Insertion {
    const insertion = { at, text, origin: undefined };
    this.insertions.push(insertion);
    return insertion;
  }

  /** Makes an expression one argument, or the right side of an assignment. `inside` rewrites the expression. */
  wrap(node: AnyNode, [before, after]: Text, origin: number, inside: () => void): void {
    const isGrouped = node.type === "SequenceExpression" || (before.endsWith("=") && isAnonymous(node));
    this.insert(node.start, isGrouped ? `${before}(0,` : before, origin);
    inside();
    this.insert(node.end, isGrouped ? `)${after}` : after, origin);
  }

  /** The name of a free variable. An expression may assign to it, unless it is held meanwhile. */
  temporary(index = 0): string {
    const temporaries = this.#temporaries;
    temporaries.most = Math.max(temporaries.most, temporaries.used + index + 1);
    return `${RUNTIME_NAME}${temporaries.used + index}`;
  }

  /** Keeps the code that `inside` writes from using the first `count` free variables. */
  hold(count: number, inside: () => void): void {
    this.#temporaries.used += count;
    inside();
    this.#temporaries.used -= count;
  }

  /** Gives the statements of a body variables of their own, which the text at `start` declares. */
  scope(start: number, declaration: (names: string) => string, inside: () => void): void {
    const opening = this.declare(start, "");
    const names = this.#withOwnTemporaries(inside);
    if (names !== "") opening.text = declaration(names);
  }

  /** The same for an arrow function's body that is an expression. */
  arrowScope(body: AnyNode, inside: () => void): void {
    const opening = this.insert(body.start, "");
    const names = this.#withOwnTemporaries(inside);
    if (names === "") return;
    opening.text = `{var ${names};return `;
    this.insert(body.end, "}", body.end - 1);
  }

  /** The same for an expression in no function's body, such as a parameter's default. It gets a function of its own. */
  ownScope(node: AnyNode, inside: () => void): void {
    // A coverage tool passes over a function and a statement whose starts stand for nothing in the source.
    const at = node.start;
    const parts = [this.insert(at, ""), this.declare(at, ""), this.insert(at, ""), this.declare(at, "")];
    const names = this.#withOwnTemporaries(inside);
    if (names === "") return;
    const texts = ["(", `(${names})=>`, "{", "return "];
    for (const [index, part] of parts.entries()) part.text = texts[index] as string;
    this.insert(node.end, "})()", node.end - 1);
  }

  /** Puts `node` in parentheses if `inside` changes it. */
  parenthesize(node: AnyNode, inside: () => void): void {
    const opening = this.insert(node.start, "");
    inside();
    if (this.insertions.at(-1) === opening) return;
    opening.text = "(";
    this.insert(node.end, ")");
  }

  /** Each call of a function has its own, so recursion and `await` cannot mix them up. Returns their names. */
  #withOwnTemporaries(inside: () => void): string {
    const outer = this.#temporaries;
    const own = { used: 0, most: 0 };
    this.#temporaries = own;
    inside();
    this.#temporaries = outer;
    return Array.from({ length: own.most }, (_, index) => RUNTIME_NAME + index).join();
  }
}
