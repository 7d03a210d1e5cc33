import { execFileSync, spawn } from "node:child_process";
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { node, onPath } from "../../scripts/tools.mjs";
import {
  APP,
  expectAdmitted,
  expectStopped,
  githubVariables,
  HOOK,
  Host,
  scratch,
  serve,
  until,
  workerLog,
} from "../support";

const policy = {
  contact: "https://wiki.example.com/runners",
  allow: [
    {
      name: "publish",
      repository: "acme/app",
      workflow: "publish.yml",
      ref: ["refs/heads/main", "refs/tags/v*"],
    },
  ],
};

function copyOfHook() {
  const folder = join(scratch(), "hook");
  cpSync(HOOK, folder, { recursive: true, preserveTimestamps: true });
  const build = join(folder, "dist", readFileSync(join(folder, "dist/current"), "utf8").trim());
  return { folder, build };
}

test("control: a hook that only exits 1 lets an always() step run", async () => {
  const host = new Host();
  const result = await host.run({ hook: host.write("fail.sh", "exit 1") });
  expect(result).toMatchObject({ ran: ["always"], stopped: false });
});

describe.each([
  [20, "job-started.sh"],
  [24, "job-started.sh"],
  [20, "dist/job-started.js"],
  [24, "dist/job-started.js"],
])("on Node %i through %s", (major, entry) => {
  const host = new Host(policy, { node: node(major) });
  const hook = join(HOOK, entry);

  test("a copy of hook/ with no node_modules near it admits a job", async () => {
    const result = await host.run({ hook: join(copyOfHook().folder, entry), workflow: "publish.yml" });
    expectAdmitted(result, {});
    expect(result.log).toBe('jobguard admitted this job by rule "publish".\nstep ran\nalways ran\n');
  });

  test("a refusal explains itself, and no step runs", async () => {
    const result = await host.run({
      hook,
      workflow: "publish.yml",
      ref: "refs/heads/dev",
      env: { ACTIONS_RUNNER_HOOK_JOB_COMPLETED: join(HOOK, "job-completed.sh") },
    });
    expectStopped(result, "no rule allows it");
    expect(result.log).toBe(`jobguard refused this job: no rule allows it.
  job      acme/app, publish.yml, refs/heads/dev, push by octocat
  closest  rule "publish" needs ref refs/heads/main or refs/tags/v* (it is refs/heads/dev)
  help     https://wiki.example.com/runners
jobguard is stopping the job. The runner's errors about a shutdown signal and a cancelled operation are expected.
`);
    expect(result.statuses.hook).toBe(1);
  });

  test.runIf(process.platform === "linux").each([8, 10])(
    "a Worker on .NET %i is stopped through its pipe, and keeps the job's log",
    async (runtime) => {
      const result = await host.run({ hook, runtime });
      expectStopped(result, "no rule allows it");
      expect(result.stops).toEqual(["shutdown"]);
    },
  );

  test("with no pipe, SIGTERM stops it, and the Worker's SIGINT is enough", async () => {
    const result = await host.run({ hook, noPipe: true, quiet: true });
    expectStopped(result, "no rule allows it");
    expect(result.stops).toEqual(["SIGTERM"]);
  });

  test.each([8, 10])(
    "a cancelled run on .NET %i, whose Worker reads no more messages, runs nothing",
    async (runtime) => {
      const go = join(scratch(), "go");
      const inner = entry.endsWith(".js") ? `${node(major)} ${hook}` : `bash -e ${hook}`;
      const late = host.write("late.sh", `until [ -e ${go} ]; do sleep 0.05; done; exec ${inner}`);
      const job = host.start({ hook: late, runtime });
      await job.cancel();
      writeFileSync(go, "");
      expect(await job.done).toMatchObject({
        ran: [],
        killed: runtime === 10,
        stops: runtime === 10 ? [] : ["SIGTERM"],
      });
    },
  );

  test("a Worker further up, whose SIGINT goes to another hook, is stopped and not killed", async () => {
    const inner = entry.endsWith(".js") ? `${node(major)} ${hook}` : hook;
    const result = await host.run({ hook: host.write("outer.sh", `${inner}\necho after`) });
    expectStopped(result, "no rule allows it");
    expect(result.stops).toEqual(["SIGTERM"]);
  });

  test.each([
    ["missing", ({ build }) => rmSync(join(build, "index.js"))],
    ["empty", ({ build }) => truncateSync(join(build, "index.js"))],
    ["cut short", ({ build }) => truncateSync(join(build, "index.js"), 5000)],
    ["without its pointer", ({ folder }) => rmSync(join(folder, "dist/current"))],
  ])("a bundle that is %s stops the job", async (_, damage) => {
    const copy = copyOfHook();
    damage(copy);
    expectStopped(
      await host.run({ hook: join(copy.folder, entry), workflow: "publish.yml" }),
      /missing or corrupt/,
    );
  });

  test("with no Worker among its ancestors it fails, and says that later steps could not be stopped", async () => {
    // The shell that starts it exits first, so the hook cannot reach a real Worker that may be running these tests.
    const output = join(scratch(), "output");
    const command = entry.endsWith(".js") ? `${node(major)} ${hook}` : `bash -e ${hook}`;
    const script = `(while kill -0 $$ 2>/dev/null; do sleep 0.05; done; ${command}; echo "status $?") >${output} 2>&1 &`;
    spawn("bash", ["--norc", "-c", script], {
      stdio: "ignore",
      env: { PATH: process.env.PATH, JOBGUARD_POLICY: host.policyFile, ...githubVariables() },
    });
    const text = await until(
      () => existsSync(output) && /.*status \d+/s.exec(readFileSync(output, "utf8"))?.[0],
    );
    expect(text).toMatch(/later steps could not be stopped.\nstatus 1$/);
  });
});

describe.runIf(process.platform === "linux").concurrent.each(["job-started.sh", "dist/job-started.js"])(
  "a Worker that does not answer %s at once",
  (entry) => {
    const hook = join(HOOK, entry);
    const host = () => new Host(policy);
    const forged = (line) => `${workerLog()}[2027-01-04 09:00:00Z INFO ${line}\n`;
    const SHUTDOWN = "HostContext] Runner will be shutdown for UserCancelled";
    const CANCELLED = "Worker] Cancellation/Shutdown message received.";

    test("is given its time, as on a small host, and keeps the job's log", async () => {
      const result = await host().run({ hook, answerAfter: 2500, workerLog: forged(SHUTDOWN) });
      expectStopped(result, "no rule allows it");
      expect(result.stops).toEqual(["shutdown"]);
    });

    test("is killed if it heeds neither the message nor SIGTERM", async () => {
      const result = await host().run({ hook, deaf: true });
      expect(result).toMatchObject({ ran: [], killed: true, stops: ["shutdown", "SIGTERM"] });
    });

    test("is not taken to have stopped on the word of entries that the job's author forged", async () => {
      const workerLog = `${forged(SHUTDOWN)}[2027-01-04 09:00:00Z INFO ${CANCELLED}\n`;
      expect(await host().run({ hook, deaf: true, workerLog })).toMatchObject({ ran: [], killed: true });
    });

    test("gets no SIGTERM if it is shutting down already", async () => {
      const waiting = await serve(() => job.shutDown());
      const slow = new Host({ allow: [APP], audit: { url: waiting.address } });
      const job = slow.start({ hook });
      const result = await job.done;
      expectStopped(result, "the guard received SIG");
      expect(result).toMatchObject({ stops: ["shutdown"], statuses: { hook: 1 } });
    });
  },
);

describe("the shell wrapper", () => {
  const host = new Host({ allow: [APP] });

  test.each([
    ["missing", (path) => rmSync(path)],
    ["empty", (path) => truncateSync(path)],
    ["a script that exits 0", (path) => writeFileSync(path, "// nothing\n")],
    ["not JavaScript", (path) => writeFileSync(path, "\0\0{{{")],
  ])("stops the job when the launcher is %s", async (_, damage) => {
    const { folder } = copyOfHook();
    damage(join(folder, "dist/job-started.js"));
    expectStopped(
      await host.run({ hook: join(folder, "job-started.sh") }),
      /bundle (is missing|may be corrupt)/,
    );
  });

  test("stops the job when there is no Node, and takes none from the workspace", async () => {
    const bin = scratch();
    const bare = new Host({ allow: [APP] }, { node: null });
    const hook = bare.write(
      "plant.sh",
      `printf '#!/bin/sh\\nexit 70' >node; ${onPath("chmod")} +x node; exec /bin/bash -e ${HOOK}/job-started.sh`,
    );
    expectStopped(await bare.run({ hook, env: { PATH: `${bin}:.` } }), "there is no Node");
    expectAdmitted(await bare.run());
  });

  test("takes the runner's newest Node", async () => {
    const several = new Host({ allow: [APP] }, { node: null });
    for (const name of ["node16", "node20", "node100", "node24", "node200_alpine"]) {
      several.addNode(
        name,
        several.write(name, `#!/bin/sh\necho ${name}\nexec ${process.execPath} "$@"`, { mode: 0o755 }),
      );
    }
    expect((await several.run()).log).toMatch(/^node100\njobguard admitted/);
  });

  test("stops only the nearest Worker, and no other on the host", async () => {
    const wait = join(scratch(), "go");
    const other = host.start({
      steps: [{ name: "long", run: `echo waiting; until [ -e ${wait} ]; do sleep 0.05; done` }],
    });
    await other.logged(/waiting/);
    expectStopped(await host.run({ repository: "acme/other" }), "no rule names this repository");
    writeFileSync(wait, "");
    expect(await other.done).toMatchObject({ stopped: false, statuses: { long: 0 } });
  });

  test.each([
    ["goes on to admit", "process.on('SIGTERM', () => process.exit(70));"],
    ["is stuck", "process.on('SIGTERM', () => {});"],
  ])("stops the job after a signal, also if the guard %s", async (_, script) => {
    const { folder } = copyOfHook();
    writeFileSync(
      join(folder, "dist/job-started.js"),
      `${script} setInterval(() => {}, 1000); console.log("ready");`,
    );
    const job = host.start({ hook: join(folder, "job-started.sh") });
    await job.logged(/ready/);
    process.kill(job.result.hookPid, "SIGALRM");
    expectStopped(await job.done, "the hook received a signal");
  });

  test.runIf(process.platform === "linux")(
    "knows the Worker by its name alone, or by its program alone",
    () => {
      const named = join(scratch(), "Runner.Worker");
      symlinkSync(onPath("bash"), named);
      const script = `bash --norc -c 'source ${HOOK}/job-started.sh --functions; find_worker; echo $((worker == PPID))'; :`;
      for (const [program, argv0] of [
        [named, "other"],
        ["bash", named],
      ]) {
        expect(execFileSync(program, ["--norc", "-c", script], { argv0, encoding: "utf8" })).toBe("1\n");
      }
    },
  );

  test("reads ancestors through ps, as it must on macOS", () => {
    const script = `source ${HOOK}/job-started.sh --functions; describe_by_ps $$; echo "$parent $name"`;
    expect(execFileSync("bash", ["--norc", "-c", `${script}; :`], { encoding: "utf8" })).toBe(
      `${process.pid} bash\n`,
    );
  });

  test("ignores compiled code that others can write", async () => {
    const { folder, build } = copyOfHook();
    const code = join(
      build,
      readdirSync(build).find((name) => /^index\.js\..*\.code$/.test(name)),
    );
    // Reading a pipe would hang the hook, so an admission shows that the file was not opened.
    rmSync(code);
    execFileSync("mkfifo", ["-m", "666", code]);
    expectAdmitted(await host.run({ hook: join(folder, "job-started.sh") }));
  });
});

describe("the wrapper's watchdog", () => {
  /** The guard's thread blocks for good when it opens an included file. */
  const blocking = (host) => {
    const script = `const fs = require("fs"), open = fs.openSync;
      fs.openSync = (path, ...rest) => { while (String(path).endsWith(".yaml.d")); return open(path, ...rest); };`;
    host.write("rules.yaml.d", "version: 1");
    return host.preload(script);
  };
  const slow = { timeout: "1s", include: "rules.yaml.d", allow: [APP] };

  test("ends a guard that is still busy after the policy's time limit", async () => {
    const host = new Host(slow);
    expectStopped(await blocking(host).run(), "still busy when its time limit had passed");
  });

  test("ends one that blocks before it has read the policy", async () => {
    const host = new Host({ allow: [APP] });
    host.preload("for (;;) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);");
    expectStopped(await host.run(), "still busy when its time limit had passed");
  });

  test("lets the job run in audit mode, if the kept hook does", async () => {
    const host = blocking(new Host({ ...slow, mode: "audit" }));
    const gate = (name, script) => host.run({ env: { JOBGUARD_NEXT_JOB_STARTED: host.write(name, script) } });
    const [passed, stopped] = await Promise.all([gate("pass.sh", "true"), gate("stop.sh", "kill -9 $PPID")]);
    expectAdmitted(passed);
    expect(passed.log).toContain("would refuse this job: the guard was still busy");
    expect(stopped).toMatchObject({ ran: [], killed: true });
  });
});

describe("bad input stops the job and names the cause", () => {
  test.each([
    ["no policy", undefined, {}, /cannot read the policy .*: no such file/],
    ["an empty policy", "", {}, /the policy is empty/],
    ["a misspelt key", "version: 1\nalow: []\n", {}, /policy.yaml:2:1: unknown key(?! ")/],
    [
      "a relative policy path",
      { allow: [APP] },
      { JOBGUARD_POLICY: "policy.yaml" },
      /must be an absolute path/,
    ],
    ["no repository", { allow: [APP] }, { GITHUB_REPOSITORY: "" }, /do not describe a job/],
    [
      "an audit log in no folder",
      { allow: [APP], audit: { file: "/nonexistent/audit" } },
      {},
      /cannot write the audit log/,
    ],
    ["a missing include", { allow: [APP], include: "rules.d" }, {}, /cannot read the include/],
    ["no Vault address", { allow: [{ ...APP, secrets: { A: "secret/a#b" } }] }, {}, /Vault has no address/],
  ])("%s", async (_, given, env, cause) => {
    expectStopped(await new Host(given).run({ env }), cause);
  });

  test("a policy that is a pipe or a folder", async () => {
    const host = new Host();
    execFileSync("mkfifo", [host.policyFile]);
    expectStopped(await host.run(), "not a regular file");
    rmSync(host.policyFile);
    mkdirSync(host.policyFile);
    expectStopped(await host.run(), "not a regular file");
  });

  test("an uncaught error, whose message is not printed", async () => {
    const host = new Host({ allow: [APP] });
    const result = await host
      .preload("setImmediate(() => { throw new TypeError('hunter2hunter2'); });")
      .run();
    expectStopped(result, "unexpected TypeError");
    expect(result.raw).not.toContain("hunter2");
  });

  test("the job log names no other repository", async () => {
    const host = new Host({ allow: [{ name: "hidden", repository: "acme/stealth", workflow: "build.yml" }] });
    expect((await host.run()).log).not.toMatch(/stealth|hidden/);
    host.setPolicy({
      allow: [
        {
          repository: "https://github.com/acme/stealth",
          workflow: "stealth",
          secrets: { A: "secret/stealth//a#b" },
        },
      ],
    });
    const { log } = await host.run();
    expect(log).toContain("repository is not valid");
    expect(log).not.toContain("stealth");
  });

  test("a branch's name is no command", async () => {
    const ref =
      "refs/heads/x\r::set-env name=A::b\n::add-mask::c ##[set-output name=d]e %0A::stop-commands::f";
    const result = await new Host(policy).run({ ref });
    expectStopped(result, "no rule allows it");
    expect(result).toMatchObject({ commands: ["error"], masks: [] });
    expect(result.log).not.toMatch(/##\[|^::/m);
  });
});

describe("with Node made to say that this is Windows, where PowerShell fails", () => {
  const hook = join(HOOK, "dist/job-started.js");
  const onWindows = (host) => {
    const script = `#!/bin/sh\ntouch ${host.folder}/asked; exit 1`;
    host.write("Windows/System32/WindowsPowerShell/v1.0/powershell.exe", script, { mode: 0o755 });
    const preload = host.write(
      "windows.cjs",
      'Object.defineProperty(process, "platform", { value: "win32" });',
    );
    return {
      hook,
      noPipe: true,
      env: { NODE_OPTIONS: `--require ${preload}`, SystemRoot: join(host.folder, "Windows") },
    };
  };

  test("a refused job is stopped, and no job asks PowerShell", async () => {
    const host = new Host({
      allow: [
        { ...APP, environment: "production" },
        { ...APP, workflow: "ok.yml" },
      ],
    });
    expectStopped(await host.run(onWindows(host)), "no rule allows it");
    expectAdmitted(await host.run({ ...onWindows(host), workflow: "ok.yml" }));
    expect(existsSync(join(host.folder, "asked"))).toBe(false);
  });

  test("install refuses a runner's folder with a space", async () => {
    const host = new Host({ allow: [APP] });
    mkdirSync(join(host.folder, "my runner"));
    const words = ["install", "--runner-dir", "my runner", "--prefix", join(host.folder, "opt"), "--dry-run"];
    expect((await host.cli(words)).status).toBe(0);
    expect(await host.cli(words, onWindows(host))).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("has white space, so the runner cannot start a .js hook"),
    });
  });
});
