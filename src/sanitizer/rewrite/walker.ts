import type { AnyNode, Function as FunctionNode, ObjectPattern, Program } from "acorn";
import { Accesses, type Role } from "./accesses.ts";
import { isExportsLiteral, isStarExport } from "./commonjs.ts";
import { childrenOf, comparedWithUndefined, isIndexing, unwrap } from "./syntax.ts";
import type { Writer } from "./writer.ts";

/** Which checks to write, and where not. */
export interface WalkOptions {
  readonly overflow: boolean;
  isIgnored(node: AnyNode): boolean;
}

/** Walks a syntax tree, knows its scopes and patterns, and hands each access to `Accesses`. */
export class Walker {
  readonly #out: Writer;
  readonly #options: WalkOptions;
  readonly #accesses: Accesses;

  constructor(out: Writer, options: WalkOptions) {
    this.#out = out;
    this.#options = options;
    this.#accesses = new Accesses(out, (node, role) => this.#visit(node, role), options.overflow);
  }

  /** Rewrites a file. `header` is a statement to put first, at `start` or after the directives. */
  program({ body }: Program, start: number, header: string): void {
    this.#body(body, start, header);
  }

  #visit(node: AnyNode | null | undefined, role: Role = "value"): void {
    if (!node || this.#options.isIgnored(node)) return;
    const accesses = this.#accesses;
    switch (node.type) {
      case "StaticBlock":
        this.#body(node.body, node.body[0]?.start ?? node.start);
        break;
      case "FunctionDeclaration":
      case "FunctionExpression":
      case "ArrowFunctionExpression":
        this.#function(node);
        break;
      case "PropertyDefinition":
        this.#visit(node.key);
        if (node.value) this.#apart(node.value);
        break;
      case "ParenthesizedExpression":
        this.#visit(node.expression, role);
        break;
      case "ChainExpression":
        this.#visit(node.expression, role === "value" ? "end of chain" : role);
        break;
      case "MemberExpression":
        accesses.member(node, role);
        break;
      case "CallExpression":
        if (!isStarExport(node)) accesses.call(node, role);
        break;
      case "NewExpression":
        accesses.construction(node);
        break;
      case "TaggedTemplateExpression":
        this.#visit(node.tag, "callee");
        this.#visit(node.quasi);
        break;
      case "AssignmentExpression": {
        const left = unwrap(node.left);
        if (isIndexing(left)) accesses.assignment(node, left);
        else if (isExportsLiteral(node)) this.#exportsLiteral(node.right);
        else this.#destructuring(left, node.right);
        break;
      }
      case "UpdateExpression": {
        const argument = unwrap(node.argument);
        if (isIndexing(argument)) accesses.update(node, argument);
        else this.#visit(argument);
        break;
      }
      case "UnaryExpression":
        if (node.operator === "typeof") this.#allowUndefined(node.argument);
        this.#visit(node.argument, node.operator === "delete" ? "deleted" : "value");
        break;
      case "BinaryExpression":
        this.#allowUndefined(comparedWithUndefined(node));
        this.#visit(node.left);
        this.#visit(node.right);
        break;
      case "VariableDeclarator":
        if (node.init) this.#destructuring(node.id, node.init);
        else this.#pattern(node.id);
        break;
      case "ForInStatement":
      case "ForOfStatement":
        this.#pattern(node.left);
        if (node.type === "ForOfStatement") this.#iterate(node.right);
        else this.#visit(node.right);
        this.#visit(node.body);
        break;
      case "YieldExpression":
        if (node.delegate && node.argument) this.#iterate(node.argument);
        else this.#visit(node.argument);
        break;
      case "SpreadElement":
        this.#spread(node.argument);
        break;
      default:
        for (const child of childrenOf(node)) this.#visit(child);
    }
  }

  #allowUndefined(node: AnyNode | undefined): void {
    const inner = node && unwrap(node);
    if (inner) this.#accesses.mayBeUndefined.add(inner.type === "ChainExpression" ? inner.expression : inner);
  }

  #iterate(node: AnyNode): void {
    this.#accesses.wrap(node, ["@iterate(", `,${this.#out.place()})`]);
  }

  #spread(node: AnyNode, before = "", after = ""): void {
    this.#accesses.wrap(node, [`@spread(${before}`, `,${this.#out.place()}${after})`]);
  }

  #exportsLiteral(literal: AnyNode): void {
    for (const part of childrenOf(literal)) this.#visit(part.type === "SpreadElement" ? part.argument : part);
  }

  #body(statements: readonly AnyNode[], start: number, header = ""): void {
    const directives = statements.filter((node) => "directive" in node);
    // asm.js allows none of this.
    if (directives.some((node) => Reflect.get(node, "directive") === "use asm")) return;
    const at = directives.at(-1)?.end ?? start;
    const separator = at === start ? "" : ";";
    if (header !== "") this.#out.declare(at, separator + header);
    this.#out.scope(
      at,
      (names) => `${separator}var ${names};`,
      () => {
        for (const statement of statements) this.#visit(statement);
      },
    );
  }

  #function({ params, body }: FunctionNode): void {
    for (const param of params) this.#pattern(param, (part) => this.#apart(part));
    if (body.type === "BlockStatement") this.#body(body.body, body.start + 1);
    else this.#out.arrowScope(body, () => this.#visit(body));
  }

  #apart(node: AnyNode): void {
    const inner = unwrap(node);
    if (inner.type !== "ClassExpression") {
      this.#out.ownScope(node, () => this.#visit(node));
      return;
    }
    // A function around the whole class would keep it from getting its name.
    if (inner.superClass) this.#apart(inner.superClass);
    for (const member of inner.body.body) {
      if (member.type === "StaticBlock") this.#visit(member);
      else for (const part of childrenOf(member)) this.#apart(part);
    }
  }

  /** What is declared or assigned to. `visitPart` gets its defaults and its keys. */
  #pattern(node: AnyNode, visitPart = (part: AnyNode): void => this.#visit(part)): void {
    if (node.type === "ArrayPattern" || node.type === "ObjectPattern" || node.type === "RestElement") {
      for (const child of childrenOf(node)) this.#pattern(child, visitPart);
    } else if (node.type === "Property") {
      visitPart(node.key);
      this.#pattern(node.value, visitPart);
    } else if (node.type === "AssignmentPattern") {
      this.#pattern(node.left, visitPart);
      visitPart(node.right);
    } else {
      this.#visit(node, "target");
    }
  }

  #destructuring(pattern: AnyNode, source: AnyNode): void {
    if (pattern.type === "ObjectPattern") {
      this.#objectPattern(pattern, source);
    } else {
      this.#pattern(pattern);
      if (pattern.type !== "ArrayPattern") this.#visit(source);
      else if (pattern.elements.at(-1)?.type === "RestElement") this.#spread(source);
      else this.#spread(source, "", `,${pattern.elements.length}`);
    }
  }

  /** In `{ 0: x, [i]: y, ...rest } = a`, each of the three reads elements. */
  #objectPattern({ properties }: ObjectPattern, source: AnyNode): void {
    const out = this.#out;
    let assignment = "";
    for (const part of properties) {
      if (part.type === "Property" && (part.computed || typeof Reflect.get(part.key, "value") === "number")) {
        const t = out.temporary();
        const [open, close] = part.computed ? ["", ""] : ["[", "]"];
        assignment = ` ${t}=`;
        out.hold(1, () => {
          this.#accesses.wrap(part.key, [`${open}@readKey(${t},`, `,${out.place()})${close}`]);
          this.#pattern(part.value);
        });
      } else {
        out.hold(1, () => this.#pattern(part));
      }
    }
    if (properties.at(-1)?.type === "RestElement") this.#spread(source, assignment);
    else if (assignment !== "") this.#accesses.wrap(source, [assignment, ""]);
    else this.#visit(source);
  }
}
