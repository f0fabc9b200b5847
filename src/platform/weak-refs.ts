import { optionalBuiltin } from "./node.ts";

/** Made at the first need, which takes a millisecond. It holds nothing. */
let runCheckpoint: (() => void) | undefined;

/** Using a `WeakRef` keeps its target alive until the next microtask checkpoint. This makes one, and runs no code. */
export function releaseWeakTargets(): void {
  const vm = optionalBuiltin("vm");
  if (runCheckpoint === undefined && vm !== undefined) {
    const { createContext, Script } = vm;
    const context = createContext({}, { microtaskMode: "afterEvaluate" });
    const script = new Script("");
    runCheckpoint = () => script.runInContext(context);
  }
  runCheckpoint?.();
}
