import { afterAll, expect } from "vitest";
import { Host } from "../support";
import { RealRunner, stopRunners } from "../support/real-runner.mjs";

export * from "../support";
export * from "../support/real-runner.mjs";

// Vitest runs the last of these first, so the runners end before their folders go.
afterAll(stopRunners);

export const startRunner = (policy, options?) => new RealRunner(new Host(policy)).start(options);

/** No step ran, the job's log reached GitHub with the cause in it, and the job's end was reported once. */
export function expectRefused(result, cause) {
  expect(result.ran, result.log).toEqual([]);
  expect(result.log).toMatch(cause);
  expect(result).toMatchObject({ conclusions: ["failed"], strays: [] });
}

export function expectServed(result, ran) {
  expect(result, result.log).toMatchObject({ ran, conclusions: ["succeeded"], strays: [] });
}
