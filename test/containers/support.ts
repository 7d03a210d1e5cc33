import { afterAll } from "vitest";
import { removeScratch } from "../support/host.mjs";
import { Machine, stopMachines } from "../support/machine.mjs";

export * from "../support/machine.mjs";
export { sleep, until } from "../support/host.mjs";

afterAll(async () => {
  await stopMachines();
  removeScratch();
});

export const SECRET = "npm-token-for-publish";
export const PUBLISH = { workflow: "publish.yml" };
export const POLICY = {
  allow: [
    {
      name: "publish",
      repository: "acme/app",
      workflow: "publish.yml",
      secrets: { NPM_TOKEN: "secret/npm#token" },
    },
    { name: "build", repository: "acme/app", workflow: "build.yml" },
  ],
};

/** A host whose runners have jobguard without the flag, and are not started. */
export async function guardedHost(runners, flags?) {
  const machine = await new Machine().boot(flags);
  for (const name of runners) {
    await machine.addRunner(name);
    await machine.sh(`jobguard install --runner-dir /srv/${name}`);
  }
  await machine.setPolicy(POLICY);
  await machine.sh(
    `jobguard keygen --user runner; jobguard vault setup; vault kv put secret/npm token=${SECRET}`,
  );
  return machine;
}

export const makeSingleUse = (machine, name, flags = "") =>
  machine.sh(
    `cd /srv/${name}; ./svc.sh stop; jobguard install --runner-dir . --single-use ${flags}; ./svc.sh start`,
  );
