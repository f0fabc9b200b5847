import { registerHooks } from "./hooks.ts";
import { installChecks } from "./runtime/checks.ts";

registerHooks();
installChecks();
