// Questions about a syntax tree, in which parentheses are nodes.
import type { AnyNode, BinaryExpression, CallExpression, MemberExpression } from "acorn";

/** One step of a chain such as `a.b[c](d)`. */
export type Link = MemberExpression | CallExpression;

/** The expression inside any parentheses. */
export function unwrap(node: AnyNode): AnyNode {
  return node.type === "ParenthesizedExpression" ? unwrap(node.expression) : node;
}

/** The nodes directly below `node`. */
export function childrenOf(node: AnyNode): AnyNode[] {
  return Object.values(node)
    .flat()
    .filter((value) => typeof value?.type === "string");
}

/** The name in `a.name` or `a["name"]`. */
export function propertyName({ computed, property }: MemberExpression): string | undefined {
  if (!computed) return property.type === "Identifier" ? property.name : undefined;
  return property.type === "Literal" && typeof property.value === "string" ? property.value : undefined;
}

/** `name` or `object.name`, if `node` is that simple. Otherwise it is empty. */
export function dottedName(node: AnyNode): string {
  if (node.type === "Identifier") return node.name;
  const isSimple = node.type === "MemberExpression" && node.object.type === "Identifier" && !node.computed;
  return isSimple ? `${dottedName(node.object)}.${dottedName(node.property)}` : "";
}

/** Whether `node` is `a[i]`, with a key that may be a number. */
export function isIndexing(node: AnyNode): node is MemberExpression & { computed: true } {
  if (node.type !== "MemberExpression" || node.object.type === "Super") return false;
  return node.computed && propertyName(node) === undefined;
}

/** The nearest `?.` that can skip `node`, which may be its own. */
export function optionalLinkOf(node: AnyNode): Link | undefined {
  if (node.type !== "MemberExpression" && node.type !== "CallExpression") return undefined;
  return node.optional ? node : optionalLinkOf(node.type === "CallExpression" ? node.callee : node.object);
}

/** Whether assigning `node` to a variable would give it that variable's name. */
export function isAnonymous(node: AnyNode): boolean {
  const inner = unwrap(node);
  if (inner.type === "FunctionExpression" || inner.type === "ClassExpression") return !inner.id;
  return inner.type === "ArrowFunctionExpression";
}

/** Whether `node` is a function, a class or an object literal, which a stack would name after its variable. */
export function mayNameFunction(node: AnyNode): boolean {
  return isAnonymous(node) || unwrap(node).type === "ObjectExpression";
}

/** Whether evaluating `node` calls nothing, and so cannot end a block. */
export function isInert(node: AnyNode): boolean {
  return node.type === "Literal" || node.type === "Identifier";
}

function isUndefined(node: AnyNode): boolean {
  if (node.type === "UnaryExpression") return node.operator === "void";
  return node.type === "Identifier" && node.name === "undefined";
}

/** The expression that `node` compares with `undefined`, if it does. */
export function comparedWithUndefined({ operator, left, right }: BinaryExpression): AnyNode | undefined {
  if (!/^[=!]==?$/.test(operator)) return undefined;
  for (const [side, other] of [
    [unwrap(left), unwrap(right)],
    [unwrap(right), unwrap(left)],
  ] as const) {
    const isAssigned = side.type === "AssignmentExpression" && side.operator === "=";
    if (isUndefined(other)) return isAssigned ? side.right : side;
    // Not through an assignment: `(_a = a[i]) != null` is what compilers make of `??`.
    if (operator.length === 2 && other.type === "Literal" && other.raw === "null") return side;
  }
  return undefined;
}
