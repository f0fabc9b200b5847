import { createRequire } from "node:module";
import { compileFunction } from "node:vm";
import { sanitize } from "allokit/sanitizer";

const require = createRequire(import.meta.url);

/** Runs `source` as the body of an async function in "case.js", with these variables. */
export function runPlain(source, variables = {}) {
  return call(`return (async () => {${source}\n})()`, variables);
}

/** The same with the checks. */
export function runSanitized(source, variables = {}, options = {}) {
  return call(sanitize(`return (async () => {${source}\n})()`, "case.js", options).code, variables);
}

function call(code, variables) {
  const all = { module: {}, require, ...variables };
  return compileFunction(code, Object.keys(all), { filename: "case.js" })(...Object.values(all));
}

/** The first line of the fault that `source` ends with, and the line that its stack starts at. */
export async function faultOf(source, variables, options) {
  const error = await runSanitized(source, variables, options).then(
    () => new Error("There was no fault"),
    (error) => error,
  );
  if (error.code !== "ERR_MEMORY_CORRUPTED") throw error;
  const [, line] = /^ {4}at .*case\.js:(\d+)/.exec(
    error.stack.split("\n").find((text) => /^ {4}at /.test(text)),
  );
  return { headline: error.message.split("\n")[0], line: Number(line), message: error.message };
}
