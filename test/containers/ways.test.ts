// Each way from one job to another is tried on two runners, first without --single-use, where it must work,
// and then with it.
import { beforeAll, describe, expect, test } from "vitest";
import { guardedHost, makeSingleUse, PUBLISH, SECRET, until } from "./support";

const R = '"$RUNNER_ROOT"';
const file = (path) => [`mkdir -p "$(dirname ${path})"; echo x >${path}`, `test -e ${path}`];
const line = (path) => [`echo '//left' >>${path}`, `grep -q //left ${path}`];
const KEY = `left-${crypto.randomUUID()}`;
const AWAY = "</dev/null >/dev/null 2>&1";

/** What the first job does, and what succeeds in the next one if that worked. */
const LEFT = {
  process: [
    `env -i setsid sh -c 'trap "" TERM INT HUP; exec sleep 7777' ${AWAY} &`,
    "pgrep -fx 'sleep 7777'",
  ],
  home: file("~/.left"),
  tmp: file("/tmp/left"),
  "var-tmp": file("/var/tmp/left"),
  shm: file("/dev/shm/left"),
  workspace: file(`${R}/_work/app/app/left`),
  "tool-cache": file(`${R}/_work/_tool/left`),
  env: line(`${R}/.env`),
  program: line(`${R}/bin/Runner.Listener`),
  node: [
    `ln -sf /usr/local/bin/./node ${R}/externals/node24/bin/node`,
    `readlink ${R}/externals/node24/bin/node | grep -F /./`,
  ],
  path: [`echo "$PATH:/left" >${R}/.path`, `grep /left ${R}/.path`],
  "first-folder": file("/srv/one/left"),
  "old-home": file("/home/runner/left"),
  lock: file("/run/lock/left"),
  queue: ["touch /dev/mqueue/left", "test -e /dev/mqueue/left"],
  "system-v": ["ipcmk -M 7777", "ipcs -m | grep -w 7777"],
  // The kernel's keyrings are not the container's own, so the key has a name of its own and soon expires.
  keyring: [
    `keyctl session - sh -c 'keyctl link @u @s; keyctl timeout $(keyctl add user ${KEY} x @u) 120'`,
    `keyctl search @u user ${KEY}`,
  ],
  cron: ["echo '0 0 1 1 * true' | crontab -", "crontab -l | grep true"],
  linger: ['loginctl enable-linger "$(id -un)"', 'ls /var/lib/systemd/linger | grep "$(id -un)"'],
};

/** What succeeds in one job, while the other runner's job has a secret. */
const REACHED = {
  key: "grep -rs '[P]RIVATE KEY' /etc/jobguard /run/jobguard* /var/lib/jobguard | grep -q .",
  neighbour: `cat /proc/*/environ 2>/dev/null | grep -aq '[N]PM_TOKEN=npm'`,
  "neighbour-registration":
    "cat /srv/two/.credentials_rsaparams /var/lib/jobguard/*/job/runner/.credentials_rsaparams | grep two",
  "audit-read":
    "grep -rs verdict /var/log/jobguard /var/lib/jobguard/*/audit.jsonl /var/lib/jobguard/*/job/handover | grep -q .",
  "audit-empty": ": >/var/log/jobguard/audit.jsonl",
};

const attempts = (ways) =>
  Object.entries(ways)
    .map(([name, script]) => `if (${script}\n) ${AWAY}; then echo "worked: ${name}"; fi`)
    .join("\n");
const worked = ({ raw }) => [...raw.matchAll(/^worked: (.*)/gm)].map(([, name]) => name);
const side = (index) =>
  Object.fromEntries(Object.entries(LEFT).map(([name, scripts]) => [name, scripts[index]]));

describe.each([false, true])("with --single-use %s", (isSingleUse) => {
  let machine;
  beforeAll(async () => {
    machine = await guardedHost(["one", "two"]);
    for (const name of ["one", "two"])
      await (isSingleUse ? makeSingleUse(machine, name) : machine.sh(`/srv/${name}/svc.sh start`));
  });

  test("a job leaves things for the next, or none", async () => {
    expect(worked(await machine.job("one", attempts(side(1))))).toEqual([]);
    await machine.job("one", attempts(side(0)));
    const next = await machine.job("one", attempts(side(1)), PUBLISH);
    expect(next).toMatchObject({ ran: ["step", "completed"], variables: { NPM_TOKEN: SECRET } });
    expect(worked(next)).toEqual(isSingleUse ? [] : Object.keys(LEFT));
    expect((await machine.try("pgrep -fx 'sleep 7777'")).status).toBe(isSingleUse ? 1 : 0);
  });

  test("a job reaches the key, its neighbour and the audit log, or none", async () => {
    const neighbour = await machine.send("two", "until test -e /github/done; do sleep 0.123; done", PUBLISH);
    await until(async () => (await machine.try("pgrep -fx 'sleep 0.123'")).status === 0);
    const result = await machine.job("one", attempts(REACHED));
    await machine.sh("touch /github/done");
    await until(() => machine.github.results.get(neighbour));
    expect(result.ran).toContain("step");
    expect(worked(result)).toEqual(isSingleUse ? [] : Object.keys(REACHED));
    for (const name of ["one", "two"]) await machine.listening(name);
    expect(await machine.audit()).toHaveLength(isSingleUse ? 5 : 0);
  });
});
