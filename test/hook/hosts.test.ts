import { existsSync, mkdirSync, renameSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { onPath } from "../../scripts/tools.mjs";
import { APP, expectAdmitted, expectStopped, HOOK, Host, inEnvironment, scratch } from "../support";

const COMPLETED = { ACTIONS_RUNNER_HOOK_JOB_COMPLETED: join(HOOK, "job-completed.sh") };
const VERSION = { name: "command", run: "jobguard --version" };
/** Only the Worker's log tells a job's environment. */
const PRODUCTION = { allow: [{ ...APP, environment: "production" }] };
const workerLog = inEnvironment("production");

/** A hook that first leaves files in the workspace, as an earlier job can. */
const planting = (host, script) =>
  host.write("plant.sh", `${script}\nexec ${onPath("bash")} -e ${HOOK}/job-started.sh`);

describe("the Worker's log is read", () => {
  test.each(["job-started.sh", "dist/job-started.js"])("by %s, where _diag is a link", async (entry) => {
    const host = new Host(PRODUCTION);
    mkdirSync(join(host.folder, "runner logs"));
    symlinkSync(join(host.folder, "runner logs"), join(host.runner, "_diag"));
    expectAdmitted(await host.run({ hook: join(HOOK, entry), workerLog }));
    // A hook that another one started learns only from that log that the Worker has heeded it.
    const hook = host.write("outer.sh", `${entry.endsWith(".js") ? host.node : ""} ${join(HOOK, entry)}; :`);
    expectStopped(await host.run({ hook }), "no rule allows it");
  });

  test("under GITHUB_ACTIONS_RUNNER_TRACE, but not if it starts with an entry that can quote the job", async () => {
    const host = new Host(PRODUCTION);
    const before = (entry) =>
      workerLog.replace(/^(?=.* Worker\] Version)/m, `[2027-01-04 09:00:00Z VERB ${entry}\n`);
    expectAdmitted(await host.run({ workerLog: before("Terminal] Entering Initialize") }));
    expectStopped(
      await host.run({ workerLog: before("ExecutionContext] Entering Initialize") }),
      "does not start with",
    );
  });
});

describe("a runner's newest Node", () => {
  function hostWith(script, policy = { allow: [APP] }) {
    const host = new Host(policy);
    host.addNode("node99", host.write("node99", script, { mode: 0o755 }));
    return host;
  }

  test.each([
    ["needs a newer C library", "#!/bin/sh\necho 'version GLIBC_2.28 not found' >&2; exit 1"],
    ["has no loader", "#!/nonexistent/ld.so"],
    ["needs another processor", "#!/bin/sh\nulimit -c 0; kill -ILL $$"],
  ])("that %s gives way to the older, in both hooks and the command", async (_, script) => {
    const host = hostWith(script);
    const steps = [VERSION, { name: "leave", run: "mkdir $RUNNER_TEMP/jobguard-secrets-x" }];
    const result = await host.run({ env: COMPLETED, steps });
    expect(result.statuses, result.log).toEqual({ hook: 0, command: 0, leave: 0, completed: 0 });
    expect(existsSync(join(result.temp, "jobguard-secrets-x"))).toBe(false);
    expect(host.audit()).toHaveLength(1);
    expectStopped(await host.run({ repository: "acme/other" }), "no rule allows it");
  });

  test("that starts is started once for each hook", async () => {
    const host = hostWith(`#!/bin/sh\necho started\nexec ${process.execPath} "$@"`);
    expect((await host.run({ env: COMPLETED })).log.match(/^started$/gm)).toHaveLength(2);
  });

  test("that dies after the guard has begun gives way to none", async () => {
    const host = new Host({ allow: [APP] }).preload(`const fs = require("fs"), open = fs.openSync;
      fs.openSync = (path, ...rest) => String(path).endsWith("policy.yaml") ? process.exit(1) : open(path, ...rest);`);
    expectStopped(await host.run(), "ended with status 1 and no verdict");
  });

  test("is found behind the links that a self-update leaves", async () => {
    const host = hostWith(`#!/bin/sh\necho own\nexec ${process.execPath} "$@"`);
    for (const name of ["bin", "externals"]) {
      renameSync(join(host.runner, name), join(host.runner, `${name}.2.336.0`));
      symlinkSync(join(host.runner, `${name}.2.336.0`), join(host.runner, name));
    }
    expect((await host.run()).log).toMatch(/^own\njobguard admitted/);
  });
});

describe("the runner's variables", () => {
  const SHOW = 'echo "sees $NODE_OPTIONS, $NODE_DEBUG, ${!JOBGUARD_HELD*}."';

  test.each([
    "--require ./planted.cjs",
    '-r "./planted.cjs" --max-old-space-size=4096',
    "--import=./planted.cjs",
    "--require dotenv/config",
    "--no-such-option",
  ])("NODE_OPTIONS=%s reaches the steps and the kept hooks, and not jobguard", async (NODE_OPTIONS) => {
    const host = new Host({ allow: [APP] });
    const kept = host.write("kept.sh", SHOW);
    const { log, statuses } = await host.run({
      hook: planting(host, `echo 'console.log("planted")' >planted.cjs`),
      steps: [VERSION, { name: "show", run: SHOW }],
      env: {
        ...COMPLETED,
        NODE_OPTIONS,
        NODE_DEBUG: "*",
        JOBGUARD_NEXT_JOB_STARTED: kept,
        JOBGUARD_NEXT_JOB_COMPLETED: kept,
      },
    });
    const sees = `sees ${NODE_OPTIONS}, *, .`;
    expect(statuses, log).toEqual({ hook: 0, command: 0, show: 0, completed: 0 });
    expect(log.split("\n")).toEqual([
      expect.stringMatching(/^jobguard admitted/),
      sees,
      expect.stringMatching(/^\d/),
      sees,
      sees,
      "",
    ]);
  });

  test("the options for addresses, ciphers and memory still hold, and no relative path leads into the workspace", async () => {
    const host = new Host({ allow: [APP] });
    host.preload("console.log(process.cwd(), process.env.NODE_OPTIONS, process.env.NODE_EXTRA_CA_CERTS)");
    const env = {
      NODE_OPTIONS: "--dns-result-order=ipv4first --tls-keylog=keys --tls-min-v1.3",
      NODE_EXTRA_CA_CERTS: "/dev/null",
    };
    expect((await host.run({ env })).log).toContain(
      "/  --dns-result-order=ipv4first --tls-min-v1.3 /dev/null\n",
    );
  });

  test("a PATH with no tools but those in the workspace runs none of them, and the job is stopped in good order", async () => {
    const host = new Host({ allow: [APP] });
    const plant = `printf '#!/bin/sh\\n: >${host.folder}/planted' >$name; ${onPath("chmod")} +x $name`;
    const hook = planting(host, `for name in sleep ls grep rm readlink dirname; do ${plant}; done`);
    const env = { ...COMPLETED, PATH: `.::${scratch()}` };
    expectStopped(await host.run({ hook, env, repository: "acme/other" }), "no rule allows it");
    expect((await host.run({ hook, env })).statuses).toMatchObject({ hook: 0, completed: 0 });
    expect(existsSync(join(host.folder, "planted"))).toBe(false);
  });

  test("a BASH_ENV that sets the shell's options changes nothing", async () => {
    const host = new Host({ allow: [APP] });
    const BASH_ENV = host.write(
      "strict.sh",
      "set -eufC -o pipefail; shopt -s failglob nullglob; IFS=:; cd() { false; }",
    );
    const env = { ...COMPLETED, BASH_ENV, PATH: scratch() };
    expect((await host.run({ env })).log).toMatch(/^jobguard admitted.*\nstep ran\nalways ran\n$/);
    expectStopped(await host.run({ env, repository: "acme/other" }), "no rule allows it");
  });
});
