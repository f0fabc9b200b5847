// Runs one load for main.ts. On Linux a child's peak resident memory starts from its parent's, so the
// process that starts the servers must not be the one that holds the bodies.
import { type Load, runLoad } from "./load.ts";

process.once("message", async (load) => {
  const outcome = await runLoad(load as Load);
  process.send?.(outcome, () => process.exit(0));
});
