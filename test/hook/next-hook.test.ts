import { readdirSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, HOOK, Host, relay, startVault, until } from "../support";

const SECRET = "made-up-value-4711";
const ENTRIES = ["job-started.sh", "dist/job-started.js"];
const FIND_WORKER = `source ${HOOK}/job-started.sh --functions; find_worker`;

/** Each gate, and the steps that ran when the runner started it itself. */
const GATES: [string, string, string[]][] = [
  ["fails", "exit 3", ["always"]],
  ["is killed", "kill -KILL $$", ["always"]],
  ["ends its parent", "kill $PPID; sleep 1", []],
  ["kills its parent", "kill -KILL $PPID", []],
  ["sends its parent SIGUSR2", "kill -USR2 $PPID", []],
  ["kills its parent a moment after it has ended", "(sleep 0.3; kill -KILL $PPID) &", []],
  [
    "leaves that to a process which has only its output",
    `python3 -c 'import subprocess, sys; subprocess.Popen(["sh", "-c", "sleep 0.5; kill -KILL " + sys.argv[1]])' $PPID`,
    [],
  ],
  [
    "makes the Worker shut down",
    `${FIND_WORKER}; kill $worker; until grep -qs 'will be shutdown' \${program%/*/*}/_diag/Worker_$worker-*; do sleep 0.05; done`,
    [],
  ],
  ["kills the Worker", `${FIND_WORKER}; kill -KILL $worker`, []],
];

let serial = 0;
const keep = (host, script, kind = "sh") => ({
  JOBGUARD_NEXT_JOB_STARTED: host.write(`kept-${serial++}.${kind}`, script),
});

describe.runIf(process.platform === "linux").concurrent("a job with no secrets", () => {
  test.each(GATES)("whose kept hook %s runs what it ran without jobguard", async (_, script, ran) => {
    const host = new Host({ mode: "audit", allow: [{ repository: "acme/other" }] });
    const env = keep(host, script);
    expect((await host.run({ hook: env.JOBGUARD_NEXT_JOB_STARTED })).ran).toEqual(ran);
    for (const entry of ENTRIES) expect((await host.run({ hook: join(HOOK, entry), env })).ran).toEqual(ran);
  });

  test.each(["HUP", "INT", "USR1", "ALRM"])(
    "is stopped by a SIG%s to the parent that Node gives that hook",
    async (name) => {
      const host = new Host({ allow: [APP] });
      const env = keep(host, `kill -${name} $PPID`);
      expectStopped(await host.run({ hook: join(HOOK, ENTRIES[1]), env }), "ended its parent");
    },
  );

  test.each(ENTRIES)(
    "fails under %s if that hook is missing, or would be found in the workspace",
    async (entry) => {
      const host = new Host({ mode: "audit", allow: [APP] });
      const start = entry.endsWith(".js") ? process.execPath : "bash -e";
      const hook = host.write("plant.sh", `echo 'echo planted' >gate.sh; exec ${start} ${join(HOOK, entry)}`);
      for (const path of ["/nonexistent/gate.sh", "gate.sh"]) {
        const result = await host.run({ hook, env: { JOBGUARD_NEXT_JOB_STARTED: path } });
        expect(result).toMatchObject({
          ran: ["always"],
          log: expect.stringContaining("not the absolute path of a file"),
        });
      }
    },
  );

  test("meets that hook once in audit mode, also if the guard is killed", async () => {
    const host = new Host({ mode: "audit", include: "more.yaml", allow: [APP] });
    host.write("more.yaml", "version: 1");
    host.preload(`const fs = require("fs"), open = fs.openSync;
      fs.openSync = (path, ...rest) => String(path).endsWith("more.yaml") ? process.kill(process.pid, "SIGKILL") : open(path, ...rest);`);
    const result = await host.run({ env: keep(host, "echo gate; exit 1") });
    expect(result.ran).toEqual(["always"]);
    expect(result.log).toMatch(/^jobguard would refuse .*status 137.*\ngate\nalways ran\n$/);
  });
});

describe.runIf(process.platform === "linux")("a job with secrets, in audit mode", () => {
  let vault, key;
  beforeAll(async () => {
    vault = await startVault();
    await vault.put("secret/repos/acme/app/a", { key: SECRET });
    key = join((await vault.host({ allow: [APP] })).folder, "runner.key");
  });

  async function start(script, { entry = ENTRIES[0], env = {}, timeout = "30s" } = {}) {
    const front = await relay(vault.address);
    const secrets = {
      A: "secret/repos/acme/app/a#key",
      B: { vault: "secret/repos/acme/app/a#key", as: "file" },
    };
    const host = new Host({
      mode: "audit",
      pool: "builders",
      timeout,
      vault: { address: front.address, auth: { key, audience: "vault" } },
      allow: [{ ...APP, secrets, export_token: true }],
    });
    const job = host.start({ hook: join(HOOK, entry), env: { ...keep(host, script), ...env } });
    return { host, front, job };
  }

  async function expectNothingGiven({ host, front, job }) {
    const result = await job.done;
    expect(result).toMatchObject({ ran: [], variables: {} });
    // A killed Worker reports its end before the guard has done.
    await until(() => front.requests.at(-1).url.includes("revoke-self"));
    expect(readdirSync(result.temp)).toEqual([]);
    expect(host.audit()).toMatchObject([{ verdict: "deny", code: "hook", mode: "enforce", secrets: [] }]);
  }

  describe.concurrent.each(ENTRIES)("under %s", (entry) => {
    test.each(GATES)("gets nothing, and runs nothing, if its kept hook %s", async (_, script) => {
      await expectNothingGiven(await start(script, { entry }));
    });

    test("has none on the disk while that hook hangs, nor once the runner is stopped", async () => {
      const started = await start('cat "$GITHUB_ENV"; ls "$RUNNER_TEMP"; echo waiting; exec sleep 600', {
        entry,
      });
      await started.job.logged(/waiting/);
      expect(started.job.result.log).toBe("waiting\n");
      started.job.shutDown();
      await expectNothingGiven(started);
    });

    test("gets them, masked, after a hook that passes it, whatever that leaves unfinished", async () => {
      const script = `printf OLD=%s "$NODE_ENV:\${PWD##*/}" >>"$GITHUB_ENV"; printf 'no end'`;
      const result = await (await start(script, { entry, env: { NODE_ENV: "test" } })).job.done;
      expectAdmitted(result);
      expect(result.variables).toMatchObject({ OLD: "test:workspace", A: SECRET });
      expect(result.log).toMatch(/^no end\njobguard admitted [^\n]*\nstep ran\nalways ran\n$/);
    });
  });

  test("is stopped if the guard is killed while that hook is at work", async () => {
    const { job } = await start(`guard=$(cut -d ' ' -f 4 /proc/$PPID/stat)
      grep -q job-started.js /proc/$guard/cmdline && kill -KILL $guard`);
    expectStopped(await job.done, "jobguard refused this job: the guard ended with status 137");
  });

  test("gets them after a hook that deletes the runner's files, and writes to its streams by name", async () => {
    const script = `rm "$GITHUB_ENV" "$GITHUB_PATH"; echo out >/dev/stdout; echo err >/dev/stderr; exec perl -e "1 while wait != -1"`;
    const result = await (await start(script)).job.done;
    expect([result.variables.A, result.log.match(/^(?:out|err)$/gm)?.sort()]).toEqual([
      SECRET,
      ["err", "out"],
    ]);
  });

  test("leaves that hook all the time that it takes", async () => {
    const result = await (await start("sleep 9", { timeout: "5s" })).job.done;
    expect(result.variables.A, result.log).toBe(SECRET);
  });
});
