import { defineConfig } from "vitest/config";

const CONTAINERS = "test/containers/*.test.ts";
/** These call the source itself, so they need no build, and they start no server. */
const QUICK = [
  "test/parsers.test.ts",
  "test/checks/*.test.ts",
  "test/policy/{decide,load,pattern}.test.ts",
  "test/secrets/masks.test.ts",
  "test/github/{job,message,output,worker}.test.ts",
  "test/gitlab/{facts,filter}.test.ts",
];
const FILES = { containers: { include: [CONTAINERS] }, quick: { include: QUICK } };

export default defineConfig(({ mode }) => ({
  test: {
    ...(FILES[mode] ?? { include: ["test/**/*.test.ts"], exclude: [CONTAINERS] }),
    // Most tests start real processes. These bounds catch a hang, and measure nothing.
    testTimeout: mode === "containers" ? 300_000 : 120_000,
    hookTimeout: mode === "containers" ? 300_000 : 120_000,
    maxWorkers: 2,
    expect: { requireAssertions: true },
  },
}));
