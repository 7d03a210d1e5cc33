// The workflow and the image of docs/fleet. GitHub's token service and AWS are not here.
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import { actionlint, onPath, root } from "../../scripts/tools.mjs";
import { startVault, stopVaults } from "../support/bao.mjs";
import { Fleet, WORKFLOW } from "../support/fleet.mjs";
import { exec } from "../support/host.mjs";
import { startIssuer } from "../support/issuer.mjs";
import { closeServers } from "../support/servers.mjs";
import { Machine, unitOf } from "./support";

let vault, fleet;

beforeAll(async () => {
  vault = await startVault();
  fleet = new Fleet(vault, await startIssuer());
});

afterAll(async () => {
  closeServers();
  await stopVaults();
});

describe("the workflow", () => {
  const roles = async () => (await vault.call("LIST", "auth/jobguard-builders/role")).data?.keys;
  beforeAll(() => fleet.bootstrap());

  test.skipIf(!onPath("micromamba"))("passes actionlint", async () => {
    const { status, text } = await exec(actionlint(), [join(root, "docs/fleet", WORKFLOW)]);
    expect([status, text]).toEqual([0, ""]);
  });

  test("pins each action, and gives a pull request's job no token and no secret", () => {
    const { permissions, jobs } = parse(fleet.read(WORKFLOW));
    const uses = Object.values(jobs).flatMap(({ steps }) => steps.flatMap((step) => step.uses ?? []));
    expect(uses).toEqual(uses.map(() => expect.stringMatching(/@[0-9a-f]{40}$/)));
    expect([permissions, jobs.check.permissions]).toEqual([{ contents: "read" }, undefined]);
    expect(fleet.read(WORKFLOW)).not.toContain("${{");
  });

  test("passes a good policy, and stops a broken one with an annotation before Vault", async () => {
    expect(await fleet.job("check")).toMatchObject({ status: 0 });
    const good = fleet.read("policy.yaml");
    fleet.edit("policy.yaml", (text) => text.replace("expect: deny", "expect: allow"));
    for (const job of ["check", "vault"])
      expect(await fleet.job(job)).toMatchObject({
        status: 1,
        stdout: expect.stringContaining("::error file=policy.yaml"),
      });
    fleet.edit("policy.yaml", () => good);
    expect(await roles()).toBeUndefined();
  });

  test.each([
    { event_name: "pull_request", workflow_ref: `acme/runners/${WORKFLOW}@refs/pull/7/merge` },
    { event_name: "pull_request_target" },
    { workflow_ref: `acme/runners/${WORKFLOW}@refs/heads/dev` },
    { workflow_ref: "acme/runners/.github/workflows/other.yml@refs/heads/main" },
    { repository_id: "666" },
  ])("Vault refuses the login of %o", async (claims) => {
    const { status, stderr } = await fleet.job("vault", claims);
    expect([status === 0, stderr, await roles()]).toEqual([false, expect.stringContaining("400"), undefined]);
  });

  test("a merge adds roles and removes none, a run by hand removes them, and the token ends", async () => {
    const [, token] = /^::add-mask::(.+)/m.exec(await fleet.merge());
    expect((await vault.call("GET", "auth/token/lookup-self", undefined, token)).status).toBe(403);
    await fleet.bootstrap();
    expect(await fleet.merge()).toContain("Nothing to change.");
    fleet.edit("policy.yaml", (text) => text.replace("name: publish", "name: release"));
    await fleet.merge();
    expect(await roles()).toEqual(["guard", "rule-publish", "rule-release"]);
    await fleet.merge({ event_name: "workflow_dispatch" });
    expect(await roles()).toEqual(["guard", "rule-release"]);
  });

  test("gives curl no token as an argument", async () => {
    const spy = `#!/bin/bash\necho "$*" >>curl.log\nPATH=\${PATH#*:} exec curl "$@"\n`;
    writeFileSync(join(fleet.bin, "curl"), spy, { mode: 0o755 });
    fleet.edit(WORKFLOW, (text) =>
      text.replace("POOL:", `PATH: ${fleet.bin}:${process.env.PATH}\n      POOL:`),
    );
    const [, token] = /^::add-mask::(.+)/m.exec(await fleet.merge());
    expect(fleet.read("curl.log")).toMatch(/audience=.*revoke-self/s);
    for (const secret of [token, "Bearer"]) expect(fleet.read("curl.log")).not.toContain(secret);
  });
});

describe("the image", () => {
  const RUNNER = "/opt/actions-runner";
  const BUILD = "unset VAULT_TOKEN; bash /root/fleet/image.sh";
  let machine;

  beforeAll(async () => {
    machine = await new Machine().boot();
    fleet.editPolicy((policy) => (policy.vault.auth.host = { method: "aws", role: "builders" }));
    for (const name of ["image.sh", "policy.yaml", "jobguard.tar.gz"])
      copyFileSync(join(fleet.folder, name), join(machine.shared, name));
    // Like the module's image, it has no Node but the runner's. No test may ask a metadata service.
    await machine.sh(`rm -r /usr/local/bin/jobguard /usr/local/lib/jobguard; useradd --create-home ec2-user
      mkdir /root/fleet; cp /github/{image.sh,policy.yaml,jobguard.tar.gz} /root/fleet
      /src/test/support/add-runner.sh ${RUNNER} image ec2-user; ln -s ${RUNNER} /srv/image
      echo AWS_EC2_METADATA_DISABLED=true >>${RUNNER}/.env; mkdir /root/registration; mv ${RUNNER}/.{runner,credentials*} /root/registration`);
    await machine.hideNode("image");
  });

  /** What the module does at boot: the runner's user gets the folder, and the runner is registered and started. */
  const boot = () =>
    machine.sh(
      `cd ${RUNNER}; cp -a /root/registration/. .; chown -R ec2-user .; ./svc.sh install ec2-user; systemctl restart ${unitOf("image")}`,
    );
  const steps = async (repository) =>
    (await machine.job("image", "true", { repository })).ran.includes("step");

  test("is not made with a key in it", async () => {
    const { status, text } = await machine.try(
      `mkdir -p /etc/jobguard; openssl genpkey -algorithm ed25519 -out /etc/jobguard/old.key; ${BUILD}`,
    );
    expect([status, text]).toEqual([1, expect.stringMatching(/FAIL.*old\.key/)]);
    await machine.sh("rm /etc/jobguard/old.key");
  });

  test("guards a machine that boots from it", async () => {
    await machine.sh(BUILD);
    await boot();
    expect([await steps("acme/app"), await steps("acme/other")]).toEqual([true, false]);
  });

  test("loses its guard to runner_hook_job_started, and keeps it beside a hook that the image names", async () => {
    const own = `${RUNNER}/hook_job_started.sh`;
    await machine.sh(
      `echo 'echo own hook' >${own}; echo ACTIONS_RUNNER_HOOK_JOB_STARTED=${own} >>${RUNNER}/.env`,
    );
    await boot();
    expect(await steps("acme/other")).toBe(true);

    await machine.sh(`sed -i '$d' ${RUNNER}/.env; echo JOBGUARD_NEXT_JOB_STARTED=${own} >>${RUNNER}/.env`);
    await boot();
    expect(await steps("acme/other")).toBe(false);
    expect((await machine.job("image", "true")).log).toContain("own hook");
  });
});
