// The manual's way back to each earlier release, with those releases as they were built.
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { RELEASES } from "../../scripts/tools.mjs";
import { commandsUnder, earlierArchive } from "../support/fleet.mjs";
import { Machine, POLICY, PUBLISH, SECRET, unitOf, until } from "./support";

const [TO_0_2, TO_0_1] = commandsUnder("Roll back");
const FIRST = `/src/.tools/jobguard-${RELEASES["0.1.0"]}/hook/dist/jobguard.js`;
/** What only this version knows. */
const NEWER = {
  audit: { file: "/var/log/jobguard/audit.jsonl", url: "https://127.0.0.1:1", ca_cert: "ca.pem" },
};
/** Secrets in the folders of tiers, which every release can read. */
const PLACE = "secret/repos/acme/app/npm";
const RULES = { allow: [{ ...POLICY.allow[0], secrets: { NPM_TOKEN: `${PLACE}#token` } }] };

async function guarded(flag) {
  const machine = await new Machine().boot();
  await machine.addRunner("runner");
  await machine.setPolicy(RULES);
  copyFileSync(await earlierArchive(), join(machine.shared, "jobguard-0.2.0.tar.gz"));
  await machine.sh(`jobguard keygen --user runner; jobguard vault setup; vault kv put ${PLACE} token=${SECRET}
    jobguard install --runner-dir /srv/runner ${flag}; /srv/runner/svc.sh start
    cp /github/jobguard-0.2.0.tar.gz /root; mkdir /root/package; cp -R ${join(FIRST, "../..")} /root/package
    sed /grants:/d /etc/jobguard/policy.yaml >/root/tiers.yaml`);
  await machine.listening("runner");
  return machine;
}

/** Shows that the guard admits, refuses and records, and gives the release and the user of the admitted job. */
async function served(machine) {
  const before = (await machine.audit()).length;
  const job = await machine.job("runner", 'echo "=$(jobguard --version) $(id -un)"', PUBLISH);
  expect(job.variables, job.log).toEqual({ NPM_TOKEN: SECRET });
  expect((await machine.job("runner", "true", { repository: "acme/other" })).ran).toEqual([]);
  await until(async () => (await machine.audit()).length === before + 2);
  await machine.listening("runner");
  return /^=(.*)/m.exec(job.log)[1].replace(/-[0-9a-f]{8}$/, "");
}

const build = (machine, hook = "/opt/jobguard/hook") => machine.sh(`cat ${hook}/dist/current`);

test.each([
  ["an ordinary", "--lock", "runner"],
  ["a single-use", "--single-use", "jobguard"],
])("%s runner goes back to 0.2.0, forward, back to 0.1.0, and forward", async (_, flag, user) => {
  const machine = await guarded(flag);
  const present = await build(machine);

  await machine.setPolicy({ ...RULES, ...NEWER });
  const stopped = await machine.try(`cd /root\n${TO_0_2}`);
  expect([stopped.status, stopped.text]).toEqual([1, expect.stringContaining('unknown key "ca_cert"')]);
  expect(await build(machine)).toBe(present);

  await machine.setPolicy(RULES);
  await machine.sh(`cd /root\n${TO_0_2}`);
  expect(await build(machine)).toBe(await build(machine, "/root/jobguard-0.2.0/hook"));
  expect(await served(machine)).toBe(`0.2.0 ${user}`);

  await machine.sh("jobguard install --runner-dir /srv/runner; jobguard doctor");
  await machine.sh(`cd /root; jobguard vault setup --policy tiers.yaml --no-remove\n${TO_0_1}`);
  expect(await served(machine)).toBe("0.1.0 runner");
  expect(await machine.sh("ls /etc/systemd/system /var/lib; getent passwd")).not.toContain("jobguard");

  await machine.sh(
    `jobguard install --runner-dir /srv/runner ${flag}; systemctl restart ${unitOf("runner")}`,
  );
  expect([await served(machine), await build(machine)]).toEqual([
    expect.stringMatching(` ${user}$`),
    present,
  ]);
});

test("doctor tells of an earlier release that cannot start a single-use runner, which comes back", async () => {
  const machine = await guarded("--single-use");
  await machine.sh(
    "cd /root; tar -xzf *0.2.0.tar.gz; */jobguard install --runner-dir /srv/runner; jobguard doctor",
  );
  await machine.setPolicy({ ...RULES, ...NEWER });
  expect((await machine.try(`jobguard doctor`)).stdout).toMatch(/FAIL hook .* finds errors in/);

  await machine.setPolicy(RULES);
  await machine.sh(`node ${FIRST} install --runner-dir /srv/runner`);
  // The job that it was waiting for finds a hook that takes no copy of the key, and must not run.
  expect((await machine.job("runner", "true", PUBLISH)).ran).toEqual([]);
  await until(async () => (await machine.journal()).includes("unknown command 'single-use'"));
  expect(await machine.try(`jobguard doctor`)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining("too old for a single-use runner"),
  });
  await machine.sh(`jobguard install --runner-dir /srv/runner`);
  expect(await served(machine)).toMatch(/ jobguard$/);
});

test("--no-single-use changes only its own runner, and nothing the second time", async () => {
  const machine = await guarded("--single-use");
  await machine.addRunner("other");
  await machine.sh("jobguard install --runner-dir /srv/other --single-use; /srv/other/svc.sh start");
  const back = (more = "") => machine.sh(`jobguard install --runner-dir /srv/runner --no-single-use ${more}`);
  expect(await back("--dry-run")).toContain("would give /etc/jobguard/runner.key to runner");
  expect(await served(machine)).toMatch(/ jobguard$/);

  expect(await back()).toMatch(/an admitted job can read \/etc\/jobguard\/runner.key[^]*Restart the runner/);
  expect(await back()).toBe("Nothing to change.");
  await machine.sh("/srv/runner/svc.sh start");
  expect(await served(machine)).toMatch(/ runner$/);
  for (const time of [1, 2]) {
    const job = await machine.job("other", "! cat /etc/jobguard/runner.key", PUBLISH);
    expect([time, job.variables, job.statuses.step]).toEqual([time, { NPM_TOKEN: SECRET }, 0]);
  }
});
