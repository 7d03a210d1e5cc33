// A command that runs as root, or holds an admin's token, against what a job has left in its runner's folder.
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { stringify } from "yaml";
import { APP, exec, HOOK, Host, jobguard, serve, startVault } from "../support";

const [JOB, ADMIN, OTHER] = [54321, 54322, 54323];
const ROOTS_SECRET = "only-root-may-read-this";
const asJob = (script, cwd) => execFileSync("sh", ["-ec", script], { uid: JOB, gid: JOB, cwd });

/** Each file under the folder, with its owner, mode and text. */
const stateOf = (folder) =>
  fs.readdirSync(folder, { recursive: true }).map((name) => {
    const stat = fs.lstatSync(join(folder, name));
    return [name, stat.uid, stat.mode, stat.isFile() && fs.readFileSync(join(folder, name), "latin1")];
  });

let vault;

/** An ordinary runner: its user owns its folder and a home. `etc` is root's. */
async function ordinary({ installed = true } = {}) {
  const host = new Host({ allow: [APP] });
  const at = (name) => join(host.folder, name);
  fs.chmodSync(host.folder, 0o755);
  host.write("etc/backup", ROOTS_SECRET, { mode: 0o600 });
  host.write("runner/.env", "");
  host.write("home/.profile", "");
  execFileSync("chown", ["-Rh", `${JOB}:${JOB}`, host.runner, at("home")]);
  const spy = await serve(() => [200, { sealed: false, data: {} }]);
  const run = (words, env?) => jobguard(words, { env: { VAULT_TOKEN: "admins-token", ...env } });
  const onRunner = (command, more = [], env?) =>
    run(
      [
        command,
        "--runner-dir",
        host.runner,
        ...(command === "doctor" ? [] : ["--prefix", at("opt")]),
        ...more,
      ],
      env,
    );
  if (installed) expect((await onRunner("install", ["--policy", host.policyFile])).status).toBe(0);
  const hostile = stringify({
    version: 1,
    pool: "builders",
    audit: { file: at("etc/backup") },
    vault: { address: spy.address, grants: "rules", headers: { A: { file: at("etc/backup") } } },
    include: [{ vault: "secret/rules" }],
    allow: [{ ...APP, secrets: { A: "secret/a#b" } }],
  });
  const plant = (name, owner = JOB) => {
    fs.chownSync(host.write(name, hostile), owner, owner);
    return at(name);
  };
  const before = stateOf(at("etc"));
  const expectNoHarm = ({ text }) => {
    expect([stateOf(at("etc")), spy.requests.length]).toEqual([before, 0]);
    expect(text).not.toContain(ROOTS_SECRET);
  };
  return { host, at, spy, run, onRunner, plant, expectNoHarm };
}

const COMMANDS = [
  ["install"],
  ["doctor"],
  ["init", "--repository", "acme/app", "--vault-address", "http://127.0.0.1:1"],
];

describe.skipIf(process.getuid() !== 0)("as root", () => {
  beforeAll(async () => {
    vault = await startVault();
  });

  test.each([true, false])(
    "a policy that a job named in .env is not acted on (installed: %s)",
    async (installed) => {
      const { host, at, onRunner, plant, expectNoHarm } = await ordinary({ installed });
      // Its own file, one that root would create, and one that is relative to root's working folder.
      for (const path of [plant("home/p.yaml"), at("etc/new.sh"), "policy.yaml"]) {
        asJob(`echo JOBGUARD_POLICY=${path} >>.env`, host.runner);
        for (const [command, ...more] of COMMANDS) {
          // Admins often log in as the runner's user.
          const result = await onRunner(command, more, { SUDO_UID: String(JOB) });
          expect(result).toMatchObject({
            status: command === "doctor" ? 1 : 2,
            text: expect.stringContaining(`names the policy ${path}`),
          });
          expectNoHarm(result);
        }
      }
      expect((await onRunner("install", ["--policy", host.policyFile])).status).toBe(0);
      expect(host.dotEnv().JOBGUARD_POLICY).toBe(host.policyFile);
    },
  );

  test("a policy of root's that only .env names keeps its log, until the admin confirms it", async () => {
    const { host, at, onRunner, plant, expectNoHarm } = await ordinary({ installed: false });
    asJob(`echo JOBGUARD_POLICY=${plant("other.yaml", 0)} >>.env`, host.runner);
    const installed = await onRunner("install");
    expect(installed).toMatchObject({ status: 0, stdout: expect.stringContaining("name it with --policy") });
    expectNoHarm(installed);
    const [, ...init] = COMMANDS[2];
    expectNoHarm(await onRunner("init", init));
    expectNoHarm(await onRunner("install"));
    await onRunner("install", ["--policy", at("other.yaml")]);
    expect(fs.statSync(at("etc/backup")).uid).toBe(JOB);
    expect((await onRunner("install")).stdout).toBe("Nothing to change.\n");
  });

  test("a job that takes the policy's line out does not get a starter that refuses nothing", async () => {
    const { host, onRunner } = await ordinary();
    asJob("sed -i /JOBGUARD_POLICY/d .env", host.runner);
    expect((await onRunner("doctor")).stdout).toMatch(/FAIL policy +the runner's jobs are judged by/);
    await onRunner("install");
    expect(host.dotEnv().JOBGUARD_POLICY).toBe(host.policyFile);
  });

  const WITH_TOKEN = [
    ["vault", "setup"],
    ["vault", "prune"],
    ["approve"],
    ["keygen"],
    ["log"],
    ["check", "--vault"],
  ];
  test.each([
    ["is a job's", ({ plant }) => plant("p.yaml")],
    ["is in a job's folder", ({ plant }) => plant("home/p.yaml", 0)],
    ["can be written by all", ({ plant }) => (fs.chmodSync(plant("p.yaml", 0), 0o666), plant("p.yaml", 0))],
    [
      "can be written by a job's group",
      ({ plant, at }) => (
        plant("p.yaml", 0),
        execFileSync("sh", ["-c", `chgrp ${JOB} $0; chmod 664 $0`, at("p.yaml")]),
        at("p.yaml")
      ),
    ],
    [
      "is reached by root's link in a job's folder",
      ({ plant, at }) => (fs.symlinkSync(plant("p.yaml", 0), at("home/link")), at("home/link")),
    ],
  ])("no command acts on a policy that %s", async (_, make) => {
    const world = await ordinary({ installed: false });
    const env = { JOBGUARD_POLICY: make(world), SUDO_UID: String(ADMIN) };
    const ensure = ["ensure", "secret/a", "--lifetime", "1d", "--", "true"];
    const results = await Promise.all([...WITH_TOKEN, ensure].map((words) => world.run(words, env)));
    for (const result of [...results, await world.onRunner("install", [], env)]) {
      expect(result).toMatchObject({
        status: 2,
        stderr: expect.stringContaining("others can change it through"),
      });
      world.expectNoHarm(result);
    }
    // It can still be judged, as in a checkout, but its address is not given the token.
    const judged = await world.run(["check"], env);
    expect(judged).toMatchObject({ status: 0, stdout: expect.stringContaining("were not read, since") });
    world.expectNoHarm(judged);
  });

  test.each([
    [{ include: ["home/rules.yaml"] }, "the include"],
    [{ include: ["rules"] }, "the include"],
    [{ vault: { ca_cert: "home/ca.pem" } }, "the CA"],
    [{ vault: { headers: { A: { file: "home/header" } } } }, "a link to another user's file"],
  ])("root's policy with %j, which a job can change, is not acted on", async (more, cause) => {
    const { host, at, spy, run, expectNoHarm } = await ordinary({ installed: false });
    fs.chownSync(host.write("rules/a.yaml", "version: 1\n"), JOB, JOB);
    asJob(`echo 'version: 1' >rules.yaml; touch ca.pem; ln -s ${at("etc/backup")} header`, at("home"));
    host.setPolicy({ pool: "builders", ...more, vault: { address: spy.address, ...more.vault } });
    const result = await run(["vault", "setup", "--policy", host.policyFile]);
    expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
    expectNoHarm(result);
  });

  test("a job's policy does not have root include a file that the job cannot read", async () => {
    const { at, run, expectNoHarm } = await ordinary({ installed: false });
    asJob(`echo '{ version: 1, include: [${at("etc/backup")}] }' >p.yaml`, at("home"));
    const result = await run(["check", at("home/p.yaml")]);
    expect(result.status).toBe(2);
    expectNoHarm(result);
  });

  test("an admin's own policy, named by a flag, works under sudo and not otherwise", async () => {
    const { host, at, run, onRunner } = await ordinary({ installed: false });
    const policy = { version: 1, pool: "admins", vault: { address: vault.address }, include: ["rules.yaml"] };
    const path = host.write(
      "admin/policy.yaml",
      stringify({ ...policy, audit: { file: at("audit.jsonl") } }),
    );
    host.write("admin/rules.yaml", stringify({ version: 1, allow: [APP] }));
    execFileSync("chown", ["-R", `${ADMIN}:${ADMIN}`, at("admin")]);
    const env = { SUDO_UID: String(ADMIN), VAULT_TOKEN: vault.token };
    expect((await onRunner("install", ["--policy", path])).status).toBe(2);
    expect((await onRunner("install", ["--policy", path], env)).status).toBe(0);
    expect((await onRunner("install", [], env)).stderr).toContain("name it with --policy");
    for (const words of [["keygen"], ["vault", "setup"], ["approve"]])
      expect(await run([...words, "--policy", path], env)).toMatchObject({ status: 0 });
  });

  test.each([
    ["a link to root's file", (at) => `rm .env; ln -s ${at("etc/backup")} .env`],
    ["a link to a file that is not there", (at) => `rm .env; ln -s ${at("etc/new")} .env`],
    ["a pipe", () => "rm .env; mkfifo .env"],
  ])("a .env that is %s is neither read nor written", async (_, script) => {
    const { host, at, onRunner, expectNoHarm } = await ordinary();
    asJob(script(at), host.runner);
    for (const [command, ...more] of [...COMMANDS, ["uninstall"]]) {
      const result = await onRunner(command, more);
      expect(result.status).toBe(command === "doctor" ? 1 : 2);
      expectNoHarm(result);
    }
  });

  test("a link in the place of the runner's folder leads root only to the job's own", async () => {
    const { host, at, run, expectNoHarm } = await ordinary({ installed: false });
    asJob(`ln -s ${at("etc")} bad; ln -s ${host.runner} good`, at("home"));
    const install = (name) =>
      run(["install", "--runner-dir", at(name), "--prefix", at("opt"), "--policy", host.policyFile]);
    expectNoHarm(await install("home/bad"));
    expect((await install("home/good")).status).toBe(0);
  });

  test("a job chooses neither whom its Node runs as, nor who loads what that prints", async () => {
    const { host, at, onRunner } = await ordinary({ installed: false });
    fs.chownSync(host.write("others/file", ""), OTHER, OTHER);
    fs.chownSync(at("others"), OTHER, OTHER);
    const node = join(host.runner, `externals/node${parseInt(process.versions.node)}/bin/node`);
    const printed = JSON.stringify({ "index.js": btoa("a job's code"), "../../../../etc/new": btoa("x") });
    fs.rmSync(node);
    fs.writeFileSync(node, `#!/bin/bash\nid -u >>${at("home/ran-as")}; cat >&3 <<'END'\n${printed}\nEND\n`, {
      mode: 0o755,
    });
    asJob(`ln -s ${at("others")} _diag`, host.runner);
    await onRunner("install", ["--policy", host.policyFile]);
    await onRunner("doctor");
    expect(fs.readFileSync(at("home/ran-as"), "utf8")).toBe(`${JOB}\n${JOB}\n`);
    expect([fs.statSync(host.auditFile).uid, fs.readdirSync(at("etc"))]).toEqual([JOB, ["backup"]]);

    // Even under the name of the very Node that runs, the code is loaded by the job's user alone.
    const build = join(at("opt/hook/dist"), fs.readFileSync(at("opt/hook/dist/current"), "utf8").trim());
    const saved = fs.readdirSync(build).filter((name) => name.endsWith(".code"));
    const jobs = saved.filter((name) => fs.readFileSync(join(build, name), "utf8") === "a job's code");
    expect(jobs).toEqual([expect.stringContaining(`index.js.user-${JOB}-`)]);
    for (const name of saved) fs.rmSync(join(build, name));
    const { dev, ino, ctimeMs } = fs.statSync(process.execPath);
    for (const uid of [0, JOB])
      fs.writeFileSync(
        join(build, `index.js.user-${uid}-node-${dev}-${ino}-${ctimeMs}.code`),
        "a job's code",
      );
    const script = `require("node:vm").Script = class { constructor(_, { cachedData }) { console.log(String(cachedData)); process.exit(); } };
      require("${at("opt/hook/dist/jobguard.js")}")`;
    const loadedBy = (uid) =>
      execFileSync(process.execPath, ["-e", script], { uid, cwd: "/" }).toString().trim();
    expect([0, OTHER, JOB].map(loadedBy)).toEqual(["undefined", "undefined", "a job's code"]);
  });

  test("doctor does not act as root on the runner's variables, and takes no command from its Node", async () => {
    const { host, at, spy, onRunner } = await ordinary();
    host.setPolicy({
      pool: "builders",
      allow: [{ ...APP, export_token: true }],
      vault: { auth: { method: "token", key: "etc/backup" } },
    });
    asJob(`echo VAULT_ADDR=${spy.address} >>.env`, host.runner);
    for (const user of [[], ["--user", "0"]]) expect((await onRunner("doctor", user)).status).toBe(1);
    expect(JSON.stringify(spy.requests.map(({ headers }) => headers))).not.toContain(ROOTS_SECRET);

    const answer = JSON.stringify({
      done: "true",
      findings: [{ check: "a", message: "b", fix: `id\ntouch ${at("etc/new")}` }],
    });
    fs.writeFileSync(at("home/node"), `#!/bin/bash\ncat >&3 <<'END'\n${answer}\nEND\n`, { mode: 0o755 });
    host.addNode("node99", at("home/node"));
    const { fix } = JSON.parse((await onRunner("doctor", ["--json"])).stdout).findings.at(-1);
    expect(fix).toMatch(/^# id[^\n]+touch[^\n]+$/);
  });

  test("no fix of doctor's changes a file that a job chose", async () => {
    const { host, at, onRunner } = await ordinary({ installed: false });
    const commands = async (more) =>
      JSON.parse((await onRunner("doctor", ["--json", ...more])).stdout)
        .findings.flatMap(({ fix, advice }) => fix ?? advice ?? [])
        .filter((text) => !text.startsWith("#"));
    asJob(`echo JOBGUARD_POLICY=${at("etc/backup")} >>.env`, host.runner);
    expect((await commands([])).join()).not.toContain("backup");

    asJob(`for name in token key; do ln -s ${at("etc/backup")} $name; done`, at("home"));
    host.setPolicy({
      audit: { file: "home/key", url: "http://127.0.0.1:1", headers: { A: { file: "home/token" } } },
    });
    const fixes = await commands(["--policy", host.policyFile]);
    expect(fixes.filter((text) => !text.startsWith("jobguard "))).toEqual([]);
    expect(fixes).toContainEqual(expect.stringContaining("--lock"));
  });

  test("--lock takes .env from jobs, even from one that holds it open, but not while its policy is in doubt", async () => {
    const { host, onRunner, plant } = await ordinary({ installed: false });
    asJob(`echo JOBGUARD_POLICY=${plant("other.yaml", 0)} >>.env`, host.runner);
    expect((await onRunner("install", ["--lock"])).status).toBe(2);
    await onRunner("install", ["--policy", host.policyFile]);
    const held = fs.openSync(join(host.runner, ".env"), "a");
    expect((await onRunner("install", ["--lock"])).stdout).toContain("keep jobs from changing");
    fs.writeSync(held, "LATE=1\n");
    asJob(
      "! (echo A=b >>.env) 2>/dev/null; ! mv .env old 2>/dev/null; touch new; grep -q JOBGUARD_POLICY .env",
      host.runner,
    );
    expect(Object.keys(host.dotEnv()).filter((name) => !/^(?:ACTIONS|JOBGUARD)_/.test(name))).toEqual([]);
    expect((await onRunner("install", ["--lock"])).stdout).toBe("Nothing to change.\n");
  });

  test("a line that a job wrote before the lock is named, and never acts in a process of root's", async () => {
    const { host, at, onRunner } = await ordinary();
    asJob(
      `echo 'id -u >>${at("home/ran-as")}' >${at("home/e.sh")}; echo BASH_ENV=${at("home/e.sh")} >>.env`,
      host.runner,
    );
    expect((await onRunner("install", ["--lock"])).stdout).toContain("See that these are your own: BASH_ENV");
    await onRunner("doctor");
    // The job hides its own files, and leaves one of another user's.
    asJob("mv bin hidden", host.runner);
    fs.chownSync(host.write("runner/_diag", ""), OTHER, OTHER);
    fs.chmodSync(at("home/ran-as"), 0o666);
    await onRunner("doctor");
    expect((await onRunner("doctor", ["--user", "0"])).stdout).toContain("without the runner's user");
    expect(fs.readFileSync(at("home/ran-as"), "utf8")).toBe(`${JOB}\n${JOB}\n`);
  });

  test("a function for bash in .env is named by --lock, and fails doctor", async () => {
    const { host, onRunner } = await ordinary();
    asJob("echo 'BASH_FUNC_exec%%=() { exit 0; }' >>.env", host.runner);
    expect((await onRunner("install", ["--lock"])).stdout).toContain("your own: BASH_FUNC_exec%%");
    expect((await onRunner("doctor")).stdout).toMatch(
      /FAIL env +BASH_FUNC_exec%% .* can switch the hook off/,
    );
  });

  test("a NUL in .env, behind which the runner would find another name, stops install and fails doctor", async () => {
    const { host, onRunner } = await ordinary();
    asJob("printf 'BASH_FUNC_exec%%%%\\000 x=() { exit 0; }\\n' >>.env", host.runner);
    expect(await onRunner("install", ["--lock"])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("has a NUL"),
    });
    expect(await onRunner("doctor")).toMatchObject({
      status: 1,
      stdout: expect.stringContaining("has a NUL"),
    });
  });

  test("a folder that is already root's is not opened by --lock, and another user's file there names no runner", async () => {
    const { host, onRunner } = await ordinary();
    execFileSync("sh", ["-ec", "chown 0:0 . .env; chmod 755 .; chmod 644 .env"], { cwd: host.runner });
    expect((await onRunner("install", ["--lock"])).stdout).toBe("Nothing to change.\n");
    await onRunner("uninstall");
    execFileSync(
      "sh",
      ["-ec", `chgrp ${JOB} .; chmod 1775 .; mv bin hidden; touch _diag; chown ${OTHER} _diag`],
      { cwd: host.runner },
    );
    expect((await onRunner("doctor")).stdout).toMatch(/^FAIL .*is not of its group/);
  });

  test("--lock writes the lines that were checked, whatever a job has written since", async () => {
    const { host, onRunner } = await ordinary();
    // The runner's folder is locked just after the plan is made, so this stands for a job that wins that race.
    const race = `const fs = require("fs"), chown = fs.fchownSync;
      fs.fchownSync = (...all) => (fs.appendFileSync("${host.runner}/.env", "JOBGUARD_POLICY=/other.yaml\\n"), fs.writeSync(2, "raced"), fs.fchownSync = chown)(...all);`;
    const { stderr } = await onRunner("install", ["--lock"], {
      NODE_OPTIONS: `--require ${host.write("race.js", race)}`,
    });
    expect(stderr).toBe("raced");
    expect([fs.statSync(join(host.runner, ".env")).uid, host.dotEnv().JOBGUARD_POLICY]).toEqual([
      0,
      host.policyFile,
    ]);
  });

  test("uninstall deletes no folder that a job names", async () => {
    const { host, at, onRunner } = await ordinary();
    host.write("etc/hook/dist/current", "0123456789abcdef");
    const record = JSON.stringify({ version: 1, users: { [join(host.runner, ".env")]: {} } });
    asJob(`ln -s ${at("etc/hook")} hook; echo '${record}' >installed.json`, at("home"));
    asJob(`echo ACTIONS_RUNNER_HOOK_JOB_STARTED=${at("home/hook/job-started.sh")} >>.env`, host.runner);
    const before = stateOf(at("etc"));
    expect((await onRunner("uninstall")).status).toBe(0);
    expect([stateOf(at("etc")), fs.existsSync(at("opt"))]).toEqual([before, false]);
  });

  test.skipIf(fs.existsSync("/opt/jobguard/node"))(
    "the archive's command runs the runner's Node only if no job can have replaced it",
    async () => {
      const { host, at } = await ordinary({ installed: false });
      const command = host.write("archive/jobguard", fs.readFileSync(join(HOOK, "../scripts/jobguard.sh")), {
        mode: 0o755,
      });
      fs.mkdirSync(at("bin"));
      for (const name of ["bash", "dirname", "readlink", "find"])
        fs.symlinkSync(`/usr/bin/${name}`, at(`bin/${name}`));
      host.addNode("node30", host.write("node", "#!/bin/sh\necho v30.0.0; echo ran >&2\n", { mode: 0o755 }));
      const start = () =>
        exec(command, ["doctor", "--runner-dir", host.runner], { env: { PATH: at("bin") } });
      expect(await start()).toMatchObject({
        status: 2,
        stdout: "",
        stderr: expect.stringContaining("a job can replace"),
      });
      execFileSync("chown", ["-Rh", "0:0", host.runner]);
      expect((await start()).stderr).toMatch(/the runner's own is used.*\nran\n$/);
    },
  );
});
