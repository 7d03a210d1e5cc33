import { readdirSync } from "node:fs";
import { afterAll, expect } from "vitest";
import { stopVaults } from "./bao.mjs";
import { fixture, removeScratch } from "./host.mjs";
import { closeServers } from "./servers.mjs";

export * from "./bao.mjs";
export * from "./host.mjs";
export * from "./issuer.mjs";
export * from "./servers.mjs";

afterAll(async () => {
  closeServers();
  await stopVaults();
  removeScratch();
});

/** No step ran, the Worker ended by SIGTERM, nothing was exported, and an error annotation gives the cause. */
export function expectStopped(result, cause) {
  expect(result.log).toMatch(cause);
  expect(result).toMatchObject({ ran: [], stopped: true, killed: false });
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

/** A real Worker's log, with its job message changed by `edit`. */
export function workerLog(name = "plain.log", edit = (_message) => {}) {
  const [, before, json, after] = /^(.*?Job message:\n )(.*\n\})(.*)$/s.exec(fixture(`worker-logs/${name}`));
  const message = JSON.parse(json);
  edit(message);
  return before + JSON.stringify(message, undefined, 2) + after;
}

export const inEnvironment = (name) =>
  workerLog("plain.log", (message) => (message.actionsEnvironment = { name }));

/** Seeded, so that a failure can be run again. `npm run fuzz` sets both. */
export const RUNS = {
  seed: Number(process.env.FUZZ_SEED ?? 20270104),
  numRuns: Number(process.env.FUZZ_RUNS ?? 300),
};
