import * as elements from "./elements.ts";
import { RUNTIME_NAME } from "./names.ts";
import * as overflow from "./overflow.ts";
import * as targets from "./targets.ts";
import * as views from "./views.ts";

/** All that rewritten code calls. */
export const checks: object = /* @__PURE__ */ Object.freeze({
  ...elements,
  ...overflow,
  ...targets,
  ...views,
});

/** Makes the checks a global variable, which code of either module format can reach, even in a cycle of imports. */
export function installChecks(): void {
  if (!(RUNTIME_NAME in globalThis)) Object.defineProperty(globalThis, RUNTIME_NAME, { value: checks });
}
