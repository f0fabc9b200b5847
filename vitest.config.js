import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Tests load the built package through Node, as an installed copy is loaded.
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 30_000,
  },
});
