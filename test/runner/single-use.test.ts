import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { makeSingleUse, POLICY, PUBLISH, SECRET, stopMachines } from "../containers/support";
import { RealMachine } from "../support/real-machine.mjs";
import { ALL_STEPS, expectRefused, expectServed, until } from "./support";

let machine;
afterAll(stopMachines);
beforeAll(async () => {
  machine = await new RealMachine().boot();
  await machine.addRunner("one");
  await machine.sh("jobguard install --runner-dir /srv/one");
  await machine.setPolicy(POLICY);
  await machine.sh(`jobguard keygen --user runner; jobguard vault setup; vault kv put secret/npm token=${SECRET}
    cd /srv/one; ./svc.sh start`);
});

const RUNNER = '"$RUNNER_WORKSPACE/../.."';
const file = (path) => [`echo x >${path}`, `test -e ${path}`];
/** What one job does, and what succeeds in the next if that worked. */
const LEFT = {
  process: ["env -i setsid sleep 7777 &", "pgrep -fx 'sleep 7777'"],
  home: file("~/left"),
  tmp: file("/tmp/left"),
  workspace: file("left"),
  "tool-cache": file('"$RUNNER_TOOL_CACHE/left"'),
  program: file(`${RUNNER}/bin/left`),
  env: [`echo LEFT=1 >>${RUNNER}/.env`, `grep LEFT ${RUNNER}/.env`],
  key: ["true", "grep -rs '[P]RIVATE KEY' /etc/jobguard /run/jobguard* | grep -q ."],
};

/** Tries one side of each way in a job, and gives the names of those that worked. */
async function attempt(side) {
  const lines = Object.entries(LEFT).map(
    ([name, scripts]) =>
      `if (${scripts[side]}\n) </dev/null >/dev/null 2>&1; then echo "worked: ${name}"; fi`,
  );
  const result = await machine.job("one", { steps: [{ run: lines.join("\n") }] });
  expectServed(result, []);
  return [...result.log.matchAll(/^worked: (.*)/gm)].map(([, name]) => name);
}

async function expectSecretArrives() {
  const run = `test "\${NPM_TOKEN//-/_}" = ${SECRET.replaceAll("-", "_")}; echo "<$NPM_TOKEN>"`;
  const result = await machine.job("one", { ...PUBLISH, steps: [{ run }] });
  expectServed(result, []);
  expect(result.log).toContain("<***>");
}

async function lastLines(count) {
  await machine.listening("one");
  return (await machine.audit()).slice(-count).map(({ verdict, job }) => `${verdict} ${job.run_id}`);
}

/** Starts a job that waits with an exported token, and gives a way to ask whether that token lives. */
async function startWaitingJob(run) {
  const job = await machine.send("one", { workflow: "token.yml", run, steps: [{ run: "exec sleep 4444" }] });
  const pid = await until(async () => (await machine.try("pgrep -fx 'sleep 4444'")).stdout.trim());
  const [, token] = /VAULT_TOKEN=([^\0]+)/.exec(await machine.sh(`cat /proc/${pid}/environ`));
  const hasToken = async () => (await machine.try(`VAULT_TOKEN=${token} vault token lookup`)).status === 0;
  expect(await hasToken()).toBe(true);
  return { ...job, hasToken };
}

describe("an ordinary service", () => {
  test("serves a job its secret, and refuses another", async () => {
    await expectSecretArrives();
    expectRefused(await machine.job("one", { repository: "acme/other" }), "no rule allows it");
  });

  test("control: a job leaves things for the next in every way", async () => {
    await attempt(0);
    expect(await attempt(1)).toEqual(Object.keys(LEFT));
    await machine.sh("sed -i /LEFT/d /srv/one/.env; rm /srv/one/bin/left; kill $(pgrep -fx 'sleep 7777')");
  });
});

describe("with --single-use", () => {
  beforeAll(async () => {
    const token = { name: "token", repository: "acme/app", workflow: "token.yml", export_token: true };
    await machine.setPolicy({ allow: [...POLICY.allow, token] });
    await machine.sh("jobguard vault setup");
    await makeSingleUse(machine, "one");
  });

  test("every step runs, the secret arrives, and the Listener declines updates", async () => {
    expect(await machine.listening("one")).toMatchObject({ disableUpdate: "true" });
    expectServed(await machine.job("one"), ALL_STEPS);
    await expectSecretArrives();
  });

  test("doctor is content", async () => {
    await machine.listening("one");
    const { status, text } = await machine.try("jobguard doctor --runner-dir /srv/one");
    expect(status, text).toBe(0);
  });

  test("a job leaves nothing for the next, and finds nothing from before the switch", async () => {
    expect(await attempt(0)).toEqual(expect.arrayContaining(["process", "home", "tmp", "workspace"]));
    expect(await attempt(1)).toEqual([]);
    expect((await machine.try("pgrep -fx 'sleep 7777'")).status).toBe(1);
  });

  test("a refused job runs nothing, the next is served, and root has both lines", async () => {
    expectRefused(await machine.job("one", { repository: "acme/other", run: "1" }), "no rule allows it");
    expectServed(await machine.job("one", { run: "2" }), ALL_STEPS);
    expect(await lastLines(2)).toEqual(["deny 1", "allow 2"]);
  });

  test("a cancelled job loses its token, and keeps its audit line", async () => {
    const job = await startWaitingJob("3");
    job.cancel();
    expect((await job.done).conclusions).toEqual(["canceled"]);
    expect([await lastLines(1), await job.hasToken()]).toEqual([["allow 3"], false]);
  });

  test("so does a job that svc.sh stop ends, after which the runner starts again", async () => {
    const job = await startWaitingJob("4");
    expect(await machine.sh("cd /srv/one; ./svc.sh stop")).toContain("Active: inactive");
    expect((await job.done).conclusions).toEqual(["failed"]);
    expect(await job.hasToken()).toBe(false);
    await machine.sh("cd /srv/one; ./svc.sh start");
    expect(await lastLines(1)).toEqual(["allow 4"]);
    await expectSecretArrives();
  });
});

test("after uninstall, GitHub's own unit runs any job as the old user", async () => {
  await machine.sh("cd /srv/one; ./svc.sh stop; jobguard uninstall --runner-dir .; ./svc.sh start");
  const result = await machine.job("one", {
    repository: "acme/other",
    steps: [{ run: 'echo "<$(id -un)>"' }],
  });
  expectServed(result, []);
  expect(result.log).toContain("<runner>");
});
