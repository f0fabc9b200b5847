import type { Runtime } from "node:inspector";
import { withSession } from "./session.ts";

/** The inspector names objects by id, so they go in and out through this global, for the length of a call. */
const KEY = "allokit.instances";
const SLOT = `globalThis[Symbol.for("${KEY}")]`;

/**
 * Finds every live object on this thread that inherits from `prototype`, even one that no script can reach.
 * It is slow: V8 first collects all that it can and shrinks the heap, and then walks what is left.
 */
export function findInstances(prototype: object): object[] {
  const key = Symbol.for(KEY);
  const slot = { prototype, found: [] };
  Reflect.set(globalThis, key, slot);
  try {
    withSession((post) => {
      const evaluated = post<Runtime.EvaluateReturnType>("Runtime.evaluate", {
        expression: `${SLOT}.prototype`,
      });
      const queried = post<Runtime.QueryObjectsReturnType>("Runtime.queryObjects", {
        prototypeObjectId: evaluated?.result.objectId,
      });
      post("Runtime.callFunctionOn", {
        objectId: queried?.objects.objectId,
        functionDeclaration: `function () { ${SLOT}.found = this; }`,
      });
    });
  } finally {
    Reflect.deleteProperty(globalThis, key);
  }
  return slot.found;
}
