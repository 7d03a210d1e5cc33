// install, init and doctor on a host with real systemd, real sudo and real disks.
import { expect, test } from "vitest";
import { guardedHost, Machine, makeSingleUse, POLICY, PUBLISH, SECRET, unitOf, until } from "./support";

const failures = async (machine, flags = "") =>
  JSON.parse((await machine.try(`jobguard doctor --json ${flags}`)).stdout)
    .findings.filter(({ status }) => status === "fail")
    .map(({ runner, message }) => `${runner}: ${message}`)
    .join("\n");

test("a gate in a drop-in still stops its jobs after install, and doctor fails until the restart", async () => {
  const machine = await new Machine().boot();
  await machine.addRunner("one");
  await machine.write("/opt/gate.sh", '[ "$GITHUB_REPOSITORY" = acme/app ]');
  await machine.write(
    `/etc/systemd/system/${unitOf("one")}.d/gate.conf`,
    '[Service]\nEnvironment="A=b c" \\\n  ACTIONS_RUNNER_HOOK_JOB_STARTED="/opt/gate.sh"\n',
  );
  await machine.sh("systemctl daemon-reload; /srv/one/svc.sh start");
  const steps = async (repository) => (await machine.job("one", "true", { repository })).ran.includes("step");
  expect([await steps("acme/app"), await steps("acme/other")]).toEqual([true, false]);

  // A job deletes the file that names the unit.
  expect(await machine.sh("rm /srv/one/.service; jobguard install --runner-dir /srv/one")).toContain(
    "keeping /opt/gate.sh",
  );
  expect(await failures(machine)).toContain("has not been restarted");
  await machine.sh(`systemctl restart ${unitOf("one")}`);
  expect([await steps("acme/app"), await steps("acme/other")]).toEqual([true, false]);
  expect([await failures(machine), (await machine.audit()).length]).toEqual([
    expect.not.stringContaining("restarted"),
    2,
  ]);
});

test("install stops for a hook that only the running runner's environment has", async () => {
  const machine = await new Machine().boot();
  await machine.sh(`/src/test/support/add-runner.sh /srv/one one runner; cd /srv/one
    setsid -f runuser -u runner env ACTIONS_RUNNER_HOOK_JOB_STARTED=/opt/gate.sh ./runsvc.sh >/dev/null 2>&1`);
  await machine.listening("one");
  expect(await machine.try("jobguard install --runner-dir /srv/one")).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("the running runner's environment sets"),
  });
  await machine.sh(
    "echo JOBGUARD_NEXT_JOB_STARTED=/opt/gate.sh >>/srv/one/.env; jobguard install --runner-dir /srv/one",
  );
});

test("doctor checks every runner, and fails for each disk that would refuse a job", async () => {
  const machine = await guardedHost(["one", "two"]);
  await machine.addRunner("three");
  await machine.sh("cd /srv; chown root one two {one,two}/.env; chmod 1775 one two");
  expect(await failures(machine)).toMatch(/^(?:\/srv\/three: .*\n?)+$/);
  expect((await machine.try("jobguard doctor")).stdout).toMatch(
    /^The runner in \/srv\/one:\n[^]*\n\nThe runner in \/srv\/three:\n/,
  );

  const one = "--runner-dir /srv/one";
  await machine.sh(`mkdir /srv/one/_work; chown runner /srv/one/_work; mount -t tmpfs -o size=2m,uid=runner none /srv/one/_work
    mount -t tmpfs -o size=2m,mode=755 none /var/log/jobguard; jobguard install ${one}; /srv/one/svc.sh start`);
  expect(await failures(machine, one)).toBe("");
  await machine.try("cat /dev/zero >/var/log/jobguard/filler");
  expect((await machine.job("one", "true")).ran).toEqual([]);
  expect(await failures(machine, one)).toContain("the disk of /var/log/jobguard/audit.jsonl is full");
  await machine.sh("rm /var/log/jobguard/filler; mount -o remount,ro /var/log/jobguard");
  expect(await failures(machine, one)).toContain("the file system is read-only");
  await machine.try("mount -o remount,rw /var/log/jobguard; cat /dev/zero >/srv/one/_work/filler");
  expect(await failures(machine, one)).toContain("the disk of /srv/one/_work is full");
});

test("doctor fails for a unit that changed, and for one whose sandbox refuses every job", async () => {
  const machine = await guardedHost(["one"]);
  await machine.sh("jobguard install --runner-dir /srv/one --lock; /srv/one/svc.sh start");
  await machine.listening("one");
  expect(await failures(machine)).toBe("");
  const settings =
    "Environment=VAULT_MAX_RETRIES=1\nProtectSystem=strict\nReadWritePaths=/srv/one /tmp /github";
  await machine.write(`/etc/systemd/system/${unitOf("one")}.d/own.conf`, `[Service]\n${settings}\n`);
  expect(await failures(machine)).toContain("has not been restarted");
  await machine.sh(`systemctl daemon-reload; systemctl restart ${unitOf("one")}`);
  expect((await machine.job("one", "true")).ran).toEqual([]);
  expect(await failures(machine)).toMatch(/^[^\n]*unit makes \S+audit.jsonl read-only[^\n]*$/);

  const restartWith = async (lines) => {
    await machine.write(`/etc/systemd/system/${unitOf("one")}.d/own.conf`, `[Service]\n${lines}\n`);
    await machine.sh(
      `systemctl daemon-reload; jobguard install --runner-dir /srv/one --lock; systemctl restart ${unitOf("one")}`,
    );
    await until(async () => !(await machine.try("jobguard doctor")).stdout.includes("is not running"));
  };
  await restartWith("InaccessiblePaths=/etc/jobguard/runner.key");
  expect(await failures(machine)).toContain("unit hides /etc/jobguard/runner.key");
  // The lock must leave .env to the group that the unit gives the runner.
  await machine.sh("groupadd ci");
  await restartWith("Group=ci");
  expect([await machine.sh("stat -c %U:%G /srv/one/.env"), await failures(machine)]).toEqual(["root:ci", ""]);
});

test("on a single-use runner the trial has the key, and is not the jobs' user", async () => {
  const machine = await guardedHost(["one"]);
  await machine.sh(`cd /srv/one/externals/node24/bin; rm node
    printf '#!/bin/sh\\nid -un >>/tmp/ran-as\\nexec /usr/local/bin/node "$@"\\n' >node; chmod 755 node; install -m 666 /dev/null /tmp/ran-as`);
  await makeSingleUse(machine, "one");
  await machine.listening("one");
  expect(await machine.sh("jobguard doctor")).toContain("Vault serves each rule that needs it");
  expect(await machine.sh("cat /tmp/ran-as")).toMatch(/^\d{5}\n\d{5}$/);
  expect((await machine.job("one", "true", PUBLISH)).variables).toEqual({ NPM_TOKEN: SECRET });
  await machine.setPolicy({ allow: [{ ...POLICY.allow[0], secrets: { A: "secret/other#token" } }] });
  expect(await failures(machine)).toContain('a job of rule "publish" would be refused');
});

test("init warns first of all of sudo and Docker, and an admin's own policy works under real sudo", async () => {
  const machine = await new Machine().boot();
  await machine.addRunner("one");
  await machine.sh(`groupadd docker; usermod -aG docker runner; useradd --create-home alice
    echo 'runner ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/runner; echo 'alice ALL=(ALL) NOPASSWD:SETENV: ALL' >/etc/sudoers.d/alice
    su alice -c 'umask 002; mkdir ~/ci; echo "version: 1" >~/ci/policy.yaml'`);
  const init =
    "jobguard init --runner-dir /srv/one --repository acme/app --policy /home/alice/ci/policy.yaml";
  expect(await machine.try(init)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("cannot be trusted"),
  });
  expect(await machine.sh(`su alice -c 'sudo -E ${init}'`)).toMatch(
    /^warning: a job on this runner can become root: the group docker, sudo\.[^]*set up the pool/,
  );
});
