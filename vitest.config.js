import { availableParallelism } from "node:os";
import { sanitizer } from "allokit/sanitizer";
import { defineConfig } from "vitest/config";

/** What needs the registry or another program, or takes long. Only `npm run test:all` runs these. */
const SLOW = ["test/package/**/*.test.ts", "test/redis/**/*.test.ts", "test/**/*.slow.test.ts"];

/** Where this is set, each of the hundreds of processes that the tests start would first read those certificates. */
const OFFLINE = { NODE_EXTRA_CA_CERTS: "" };

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: "quick", include: ["test/**/*.test.ts"], exclude: SLOW, env: OFFLINE } },
      { extends: true, test: { name: "slow", include: SLOW, globalSetup: "test/package/pack.ts" } },
      {
        extends: true,
        plugins: [sanitizer({ overflow: true, exclude: "test/**" })],
        test: { name: "sanitized", include: ["test/examples/*.test.ts"], env: OFFLINE },
      },
    ],
    // Tests load the built package through Node, as an installed copy is loaded.
    server: { deps: { external: [/\/dist\//] } },
    // vitest would leave one core unused, and most tests spend their time waiting for a thread or a process.
    maxWorkers: availableParallelism(),
    testTimeout: 30_000,
  },
});
