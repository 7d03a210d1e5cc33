import { defineConfig } from "vitest/config";

const CONTAINERS = "test/containers/*.test.ts";

export default defineConfig(({ mode }) => ({
  test: {
    ...(mode === "containers"
      ? { include: [CONTAINERS] }
      : { include: ["test/**/*.test.ts"], exclude: [CONTAINERS] }),
    // Most tests start real processes. These bounds catch a hang, and measure nothing.
    testTimeout: mode === "containers" ? 300_000 : 120_000,
    hookTimeout: mode === "containers" ? 300_000 : 120_000,
    maxWorkers: 2,
    expect: { requireAssertions: true },
  },
}));
