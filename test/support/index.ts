import { readdirSync } from "node:fs";
import { afterAll, expect } from "vitest";
import { stopVaults } from "./bao.mjs";
import { removeScratch } from "./host.mjs";
import { closeServers } from "./servers.mjs";
import { workerLog } from "./worker-log.mjs";

export * from "./bao.mjs";
export * from "./host.mjs";
export * from "./issuer.mjs";
export * from "./job-parts.mjs";
export * from "./servers.mjs";
export * from "./worker-log.mjs";

afterAll(async () => {
  closeServers();
  await stopVaults();
  removeScratch();
});

/** No step ran, the Worker shut down in good order, nothing was exported, and an error annotation gives the cause. */
export function expectStopped(result, cause) {
  expect(result.log).toMatch(cause);
  expect(result).toMatchObject({ ran: [], stopped: true, killed: false, logLost: false });
  expect(result.variables).toEqual({});
  expect(readdirSync(result.temp)).toEqual([]);
  expect(result.commands).toContain("error");
}

export function expectAdmitted(result, variables?) {
  expect(result.statuses.hook, result.log).toBe(0);
  expect(result.stopped).toBe(false);
  expect(result.ran.length).toBeGreaterThan(0);
  if (variables) expect(result.variables).toEqual(variables);
}

export const APP = { name: "app", repository: "acme/app" };

export const inEnvironment = (name) =>
  workerLog("plain.log", (message) => (message.actionsEnvironment = { name }));

/** Seeded, so that a failure can be run again. `npm run fuzz` sets both. */
export const RUNS = {
  seed: Number(process.env.FUZZ_SEED ?? 20270104),
  numRuns: Number(process.env.FUZZ_RUNS ?? 300),
};
