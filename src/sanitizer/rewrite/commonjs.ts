// Node finds the names that a CommonJS module exports by patterns in its text. A check would break these, and they
// touch no view.
import type { AnyNode, CallExpression } from "acorn";
import { dottedName } from "./syntax.ts";

/** Whether `node` is `module.exports = { … }`. */
export function isExportsLiteral(node: AnyNode): boolean {
  if (node.type !== "AssignmentExpression") return false;
  return dottedName(node.left) === "module.exports" && node.right.type === "ObjectExpression";
}

/** Whether `node` is what Babel and Rollup make of `export *`: `Object.keys(m).forEach(function (k) { if (k === "default"`. */
export function isStarExport({ callee, arguments: [visit] }: CallExpression): boolean {
  if (callee.type !== "MemberExpression" || callee.object.type !== "CallExpression") return false;
  if (dottedName(callee.object.callee) !== "Object.keys" || visit?.type !== "FunctionExpression")
    return false;
  const [first] = visit.body.body;
  let test = first?.type === "IfStatement" ? first.test : undefined;
  while (test?.type === "LogicalExpression") test = test.left;
  return test?.type === "BinaryExpression" && Reflect.get(test.right, "value") === "default";
}
