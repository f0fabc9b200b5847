import { registerHooks } from "./hooks.ts";
import { installChecks } from "./runtime/checks.ts";
import { ThreadState } from "./runtime/thread-state.ts";

registerHooks();
installChecks();
// When a fault leaves the scope of a `using` resource, the disposal reports it again. The engine then wraps both in a
// SuppressedError, of which node:test shows neither.
ThreadState.get().watches.onTaken = (fault) => console.error(fault.stack);
