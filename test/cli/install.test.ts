import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
  writeFileSync,
  appendFileSync,
} from "node:fs";
import { createHash } from "node:crypto";
import { join } from "node:path";
import { expect, test } from "vitest";
import { APP, exec, expectAdmitted, expectStopped, HOOK, Host, jobguard, scratch } from "../support";

function setUp(dotEnv?) {
  const host = new Host({ allow: [APP] });
  const [prefix, envFile] = [join(host.folder, "opt"), join(host.runner, ".env")];
  if (dotEnv !== undefined) writeFileSync(envFile, dotEnv, { mode: 0o640 });
  const command =
    (name) =>
    (...more) =>
      host.cli([name, "--runner-dir", host.runner, "--prefix", prefix, ...more]);
  return {
    host,
    prefix,
    envFile,
    install: command("install"),
    uninstall: command("uninstall"),
    job: (facts?) => host.run({ env: host.dotEnv(), ...facts }),
  };
}

const utf16 = (text) => Buffer.from(`\ufeff${text}`, "utf16le");

test.each([
  ["plain", Buffer.from("LANG=C\n# a note\n\nA=b=c\n"), "utf8"],
  ["with a byte-order mark and CRLF", Buffer.from("\ufeffLANG=C\r\nA=é\r\n"), "utf8"],
  ["in a legacy code page", Buffer.from("NAME=Zo\xeb\n", "latin1"), "latin1"],
  ["in UTF-16", utf16("LANG=C\r\nA=é\r\n"), "utf16le"],
])(
  "a .env that is %s keeps every byte, through install, a second install and uninstall",
  async (_, before, encoding) => {
    const { prefix, envFile, install, uninstall } = setUp(before);
    expect((await install()).stdout).toContain("Restart the runner");
    const after = readFileSync(envFile);
    expect(after.subarray(0, before.length)).toEqual(before);
    const eol = before.includes("\r") ? "\r\n" : "\n";
    for (const event of ["started", "completed"])
      expect(after.toString(encoding)).toContain(
        `${eol}ACTIONS_RUNNER_HOOK_JOB_${event.toUpperCase()}=${prefix}/hook/job-${event}.sh${eol}`,
      );
    expect((await install()).stdout).toContain("Nothing to change");
    expect(statSync(envFile).mode & 0o777).toBe(0o640);
    await uninstall();
    expect([readFileSync(envFile), existsSync(prefix)]).toEqual([before, false]);
  },
);

test("a hook that was there runs after an admission, not after a refusal, and comes back", async () => {
  const { host, envFile, install, uninstall, job } = setUp();
  const [started, completed] = [
    host.write("old.sh", 'echo "old hook"; echo OLD=1 >>"$GITHUB_ENV"; [ -z "$FAIL" ]'),
    host.write("old.js", 'console.log("old end")'),
  ];
  const before = `ACTIONS_RUNNER_HOOK_JOB_STARTED=${started}\nACTIONS_RUNNER_HOOK_JOB_COMPLETED=${completed}\n`;
  writeFileSync(envFile, `ACTIONS_RUNNER_HOOK_JOB_STARTED=/overridden.sh\n${before.trim()}`);
  await install();
  await install();
  const result = await job();
  expectAdmitted(result, { OLD: "1" });
  expect(result.log).toMatch(/admitted.*\nold hook\nstep ran\nalways ran\nold end\n$/);
  expectStopped(await job({ repository: "acme/other" }), "no rule allows it");
  expect(await job({ env: { ...host.dotEnv(), FAIL: "1" } })).toMatchObject({
    statuses: { hook: 1 },
    ran: ["always", "completed"],
  });
  await uninstall();
  expect(readFileSync(envFile, "utf8")).toBe(before);
});

test("--dry-run changes nothing, and --root writes only under it, with the paths of the future system", async () => {
  const root = scratch();
  mkdirSync(join(root, "etc"));
  writeFileSync(
    join(root, "etc/environment"),
    'PATH="/usr/bin"\nexport ACTIONS_RUNNER_HOOK_JOB_STARTED="/old.sh"\n',
  );
  expect((await jobguard(["install", "--system", "--root", root, "--dry-run"])).stdout).toMatch(
    /^would copy the hook/,
  );
  expect(readdirSync(root, { recursive: true })).toEqual(["etc", "etc/environment"]);
  expect(
    (
      await exec("bash", [
        "--norc",
        "-c",
        `umask 077; ${process.execPath} ${HOOK}/dist/jobguard.js install --system --root ${root}`,
      ])
    ).status,
  ).toBe(0);
  expect(readFileSync(join(root, "etc/environment"), "utf8")).toBe(`PATH="/usr/bin"
ACTIONS_RUNNER_HOOK_JOB_STARTED=/opt/jobguard/hook/job-started.sh
JOBGUARD_NEXT_JOB_STARTED=/old.sh
ACTIONS_RUNNER_HOOK_JOB_COMPLETED=/opt/jobguard/hook/job-completed.sh
`);
  expect(readFileSync(join(root, "etc/jobguard/policy.yaml"), "utf8")).toContain(
    "file: /var/log/jobguard/audit.jsonl",
  );
  const closed = readdirSync(join(root, "opt"), { recursive: true }).filter(
    (name) => !(statSync(join(root, "opt", name)).mode & 0o004),
  );
  expect(closed).toEqual([]);
});

test.each([
  [["--prefix", "/opt/job guard"], "white space"],
  [["--prefix", "/opt/$x"], "would read as something else"],
  [["--runner-dir", "/nonexistent"], "does not exist"],
  [["--system"], "give one of"],
])("install %j is refused", async (more, cause) => {
  const { envFile, install } = setUp();
  expect(await install(...more)).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
  expect(existsSync(envFile)).toBe(false);
});

test("a slip in --policy does not swap the runner's policy for a starter", async () => {
  const { host, envFile, install, uninstall } = setUp("JOBGUARD_POLICY=/first.yaml\n");
  await install("--policy", host.policyFile);
  expect(await install("--policy", `${host.policyFile}.typo`)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("does not exist"),
  });
  await uninstall();
  expect(readFileSync(envFile, "utf8")).toBe("JOBGUARD_POLICY=/first.yaml\n");
});

test("another hook under the prefix is kept, and uninstall finds the prefix by itself", async () => {
  const { host, prefix, envFile, install } = setUp();
  const before = `ACTIONS_RUNNER_HOOK_JOB_STARTED=${host.write("opt/hook/mine.sh", "")}\n`;
  writeFileSync(envFile, before);
  await install();
  await host.cli(["uninstall", "--runner-dir", host.runner]);
  expect([readFileSync(envFile, "utf8"), readdirSync(prefix, { recursive: true })]).toEqual([
    before,
    ["hook", "hook/mine.sh"],
  ]);
});

test("--root follows no link out of the image", async () => {
  const [root, outside] = [scratch(), scratch()];
  symlinkSync(outside, join(root, "etc"));
  expect((await jobguard(["install", "--system", "--root", root])).stderr).toContain("leads out of");
  expect(readdirSync(outside)).toEqual([]);
});

test("the hook stays while another runner uses it, and a linked .env stays a link", async () => {
  const { host, prefix, envFile, install, uninstall, job } = setUp();
  symlinkSync(host.write("shared.env", "A=b\n"), envFile);
  const second = scratch();
  await install();
  await install("--runner-dir", second);
  await uninstall("--runner-dir", second);
  expectAdmitted(await job());
  expect(readFileSync(join(host.folder, "shared.env"), "utf8")).toContain(prefix);
});

test("jobs that start during upgrades all meet a whole hook", async () => {
  const { host, prefix, install, job } = setUp();
  await install();
  const upgrade = async (round) => {
    const source = join(scratch(), "hook");
    cpSync(HOOK, source, { recursive: true });
    const build = join(source, "dist", readFileSync(join(source, "dist/current"), "utf8").trim());
    for (const file of [join(build, "index.js"), join(source, "dist/job-started.js")])
      appendFileSync(file, `\n// release ${round}\n`);
    appendFileSync(join(source, "job-started.sh"), `# release ${round}\n`);
    const hash = createHash("sha256");
    for (const name of readdirSync(build)
      .filter((each) => !each.endsWith(".code"))
      .sort())
      hash.update(name).update(readFileSync(join(build, name)));
    const id = hash.digest("hex").slice(0, 16);
    renameSync(build, join(source, "dist", id));
    writeFileSync(join(source, "dist/current"), id);
    const words = [
      join(source, "dist/jobguard.js"),
      "install",
      "--runner-dir",
      host.runner,
      "--prefix",
      prefix,
    ];
    expect((await exec(process.execPath, words)).status).toBe(0);
    expect(readFileSync(join(prefix, "hook/dist/current"), "utf8")).toBe(id);
  };
  let upgrading = true;
  const jobs = async () => {
    while (upgrading) expectAdmitted(await job());
  };
  const upgrades = async () => {
    for (let round = 0; round < 4; round++) await upgrade(round);
  };
  await Promise.all([jobs(), jobs(), upgrades().finally(() => (upgrading = false))]);
  expect(host.audit().length).toBeGreaterThan(4);
});

test("keygen writes a private key once, and prints the public half", async () => {
  const host = new Host({});
  expect((await host.cli(["keygen"])).stdout).toMatch(
    /^-----BEGIN PUBLIC KEY-----\n[^-]+-----END PUBLIC KEY-----\n$/,
  );
  const path = join(host.folder, "runner.key");
  const key = readFileSync(path, "utf8");
  expect(await host.cli(["keygen"])).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining("never overwritten"),
  });
  expect([statSync(path).mode & 0o777, readFileSync(path, "utf8")]).toEqual([0o600, key]);
});

test("every command has help, and a slip gives status 2", async () => {
  const commands = [...(await jobguard(["--help"])).stdout.matchAll(/^ {2}([a-z][\w-]+)/gm)]
    .map(([, name]) => name)
    .filter((name) => name !== "help");
  expect(commands).toEqual(expect.arrayContaining(["install", "check", "seal", "gitlab"]));
  for (const name of commands)
    expect(await jobguard([name, "--help"])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("Usage:"),
    });
  expect(await jobguard(["chek"])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("Did you mean check"),
  });
});
