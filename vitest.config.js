import { defineConfig } from "vitest/config";

/** What needs the registry or another program, or takes long. Only `npm run test:all` runs these. */
const SLOW = ["test/package/**/*.test.ts", "test/redis/**/*.test.ts", "test/**/*.slow.test.ts"];

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: "quick", include: ["test/**/*.test.ts"], exclude: SLOW } },
      { extends: true, test: { name: "slow", include: SLOW } },
    ],
    // Tests load the built package through Node, as an installed copy is loaded.
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 30_000,
  },
});
