// What the code that `sanitize` returns imports. It exports nothing, so the checks' names stay free to change.
import { installChecks } from "./runtime/checks.ts";

installChecks();
