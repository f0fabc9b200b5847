import { peekKey, read, readKey, update, write } from "./elements.ts";
import { RUNTIME_NAME } from "./names.ts";
import { combine, decrement, element, increment, store } from "./overflow.ts";
import { target, targetKey } from "./targets.ts";
import {
  call,
  callback,
  guard,
  iterate,
  made,
  methodKey,
  passed,
  receiver,
  resume,
  spread,
} from "./views.ts";

/** All that rewritten code calls. */
export const checks: object = /* @__PURE__ */ Object.freeze({
  ...{
    peekKey,
    read,
    readKey,
    update,
    write,
    combine,
    decrement,
    element,
    increment,
    store,
    target,
    targetKey,
  },
  ...{ call, callback, guard, iterate, made, methodKey, passed, receiver, resume, spread },
});

/** Makes the checks a global variable, which code of either module format can reach, even in a cycle of imports. */
export function installChecks(): void {
  if (!(RUNTIME_NAME in globalThis)) Object.defineProperty(globalThis, RUNTIME_NAME, { value: checks });
}
