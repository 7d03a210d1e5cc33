// Wherever the admin's own hook was set, it still runs after `install`, or `install` stops.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { jobguard, scratch } from "../support";

const [STARTED, NEXT] = ["ACTIONS_RUNNER_HOOK_JOB_STARTED", "JOBGUARD_NEXT_JOB_STARTED"];
const OURS = "/opt/jobguard/hook/job-started.sh";
const UNIT = "etc/systemd/system/actions.runner.acme-app.one.service";
const SERVICE = "[Service]\nExecStart=/srv/one/runsvc.sh\nWorkingDirectory=/srv/one\n";
const block = (lines) => `# BEGIN ANSIBLE MANAGED BLOCK\n${lines}\n# END ANSIBLE MANAGED BLOCK\n`;

/** A mounted image with one runner. */
function image(files) {
  const root = scratch();
  const write = (name, text) => {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), text);
  };
  for (const [name, text] of Object.entries({
    "srv/one/config.sh": "",
    "srv/one/.env": "",
    "gate.sh": "",
    ...files,
  }))
    write(name, text);
  const text = () => readFileSync(join(root, "srv/one/.env"), "utf8");
  return {
    ...{ root, write, text },
    run: (...words) => jobguard([...words, "--root", root, "--runner-dir", "/srv/one"]),
    // As the runner reads it: the last line wins.
    variables: () =>
      Object.fromEntries(
        text()
          .split("\n")
          .map((line) => line.split(/=(.*)/, 2)),
      ),
  };
}

test.each([
  ["the unit", { [UNIT]: `${SERVICE}Environment=${STARTED}=/gate.sh\n` }],
  [
    "a quoted word on a continued line",
    { [UNIT]: `${SERVICE}Environment="A=b c" \\\n# a note\n  '${STARTED}=/gate.sh'\n` },
  ],
  [
    "the last drop-in",
    {
      [UNIT]: `${SERVICE}Environment=${STARTED}=/first.sh\n`,
      [`${UNIT}.d/10.conf`]: `[Service]\nEnvironment=${STARTED}=/second.sh\n`,
      "run/systemd/system/actions.runner.acme-.service.d/20.conf": `[Service]\nEnvironment=${STARTED}=/gate.sh\n`,
      [`${UNIT}.d/30.conf.off`]: `[Service]\nEnvironment=${STARTED}=/off.sh\n`,
    },
  ],
  [
    "an EnvironmentFile",
    {
      [UNIT]: `${SERVICE}EnvironmentFile=-/etc/runner\nEnvironment=${STARTED}=/loses.sh\n`,
      "etc/runner": `${STARTED}="/gate.sh"\n`,
    },
  ],
  [
    "a unit of another name",
    {
      "usr/lib/systemd/system/ci.service": `[Service]\nExecStart=/bin/sh -c '/srv/one/run.sh'\nEnvironment=${STARTED}=/gate.sh\n`,
    },
  ],
  [
    "a template",
    {
      "etc/systemd/system/ci@.service": `[Service]\nExecStart=/srv/%i/run.sh\nEnvironment=${STARTED}=/gate.sh\n`,
      "etc/systemd/system/multi-user.target.wants/ci@one.service": "",
    },
  ],
  [
    "files that a wildcard names",
    {
      [UNIT]: `${SERVICE}EnvironmentFile=/etc/r.d/*.env\n`,
      "etc/r.d/a.env": `${STARTED}=/gate.sh\n`,
      "etc/r.d/folder.env/file": "",
      "etc/r.d/b.off": `${STARTED}=/off.sh\n`,
    },
  ],
  [
    "a block with comments of its own",
    { "srv/one/.env": block(`# at the end of a job\n${STARTED}=/gate.sh\n# where to start\nY=1`) },
  ],
  [
    "a block with the admin's own marks",
    { "srv/one/.env": `// >>> runner\n${STARTED}=/gate.sh\n// <<< runner\n` },
  ],
  ["/etc/environment", { "etc/environment": `${STARTED}=/gate.sh\n` }],
  ["Ansible's block", { "srv/one/.env": block(`${STARTED}=/gate.sh`) }],
])("a hook from %s is kept, and uninstall leaves .env as it was", async (_, files) => {
  const { run, text, variables } = image(files);
  const before = text();
  expect((await run("install")).stdout).toContain("keeping /gate.sh to run after jobguard");
  expect(variables()).toMatchObject({ [STARTED]: OURS, [NEXT]: "/gate.sh" });
  expect(text().startsWith(before)).toBe(true);
  expect((await run("install")).stdout).toBe("Nothing to change.\n");
  await run("uninstall");
  expect(text()).toBe(before);
});

test.each([
  ["was reset", { [UNIT]: `${SERVICE}Environment=${STARTED}=/gate.sh\nEnvironment=\n` }],
  ["was unset", { [UNIT]: `${SERVICE}Environment=${STARTED}=/gate.sh\nUnsetEnvironment=${STARTED}\n` }],
  [
    "is another runner's",
    {
      [UNIT]: `${SERVICE.replaceAll("one", "two")}Environment=${STARTED}=/gate.sh\n`,
      "srv/two/config.sh": "",
    },
  ],
  ["the unit does not read", { [UNIT]: SERVICE, "etc/environment": `${STARTED}=/gate.sh\n` }],
])("a hook that %s is not started now", async (_, files) => {
  const { run, variables } = image(files);
  await run("install");
  expect([variables()[STARTED], variables()[NEXT]]).toEqual([OURS, undefined]);
});

test("of a hook in .env and one in the unit, the one that ran is kept", async () => {
  const { run, variables } = image({
    [UNIT]: `${SERVICE}Environment=${STARTED}=/hidden.sh\n`,
    "srv/one/.env": `${STARTED}=/gate.sh\n`,
  });
  await run("install");
  await run("install");
  expect(variables()[NEXT]).toBe("/gate.sh");
  await run("uninstall");
  expect(variables()[STARTED]).toBe("/gate.sh");
});

test.each([
  [
    {
      [UNIT]: `[Service]\nExecStart=/start\nWorkingDirectory=/srv/one\n`,
      start: `export ${STARTED}=/gate.sh\n`,
    },
    "switches that hook off",
  ],
  [{ "srv/one/runsvc.sh": `export ${STARTED}=/gate.sh\n` }, "switches that hook off"],
  [
    { [UNIT]: `[Service]\nExecStart=/usr/bin/env ${STARTED}=/gate.sh /srv/one/run.sh\n` },
    "switches that hook off",
  ],
  [{ [UNIT]: `${SERVICE}Environment=${STARTED}=%h/gate.sh\n` }, "cannot tell where"],
  [
    { [UNIT]: `${SERVICE}Environment=${STARTED}=/gate.sh\n`, "srv/one/.env": `export ${STARTED}=/idle.sh\n` },
    "two other hooks",
  ],
])("install stops rather than lose the hook of %j", async (files, cause) => {
  const { run, text } = image(files);
  const before = text();
  expect(await run("install")).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
  expect(text()).toBe(before);
});

test("--system stops where it would hide a unit's hook", async () => {
  const { root } = image({
    [UNIT]: `${SERVICE}EnvironmentFile=/etc/environment\nEnvironment=${STARTED}=/gate.sh\n`,
  });
  expect(await jobguard(["install", "--system", "--root", root])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("would switch off"),
  });
});

test.each([
  [{ [UNIT]: `${SERVICE}Environment=JOBGUARD_POLICY=/etc/own.yaml\n` }, 0],
  [{ "srv/one/.env": block("JOBGUARD_POLICY=/etc/own.yaml") }, 1],
])(
  "the policy of %j is the runner's, and gets neither a starter nor a line that would hide a change",
  async (files, lines) => {
    const { run, text } = image({
      ...files,
      "etc/own.yaml": "version: 1\n",
      "etc/other.yaml": "version: 1\n",
    });
    expect(await run("install")).toMatchObject({ status: 0, stdout: expect.not.stringContaining("starter") });
    expect(text().split("JOBGUARD_POLICY").length - 1).toBe(lines);
    await run("install", "--policy", "/etc/other.yaml");
    expect((await run("doctor", "--image")).stdout).toMatch(
      /warn env +JOBGUARD_POLICY is set to \/etc\/own.yaml, but/,
    );
  },
);

test("later blocks around jobguard's lines neither double them, hide a changed gate, nor keep them from going", async () => {
  const { run, text, write, variables } = image({
    "srv/one/.env": block(`${STARTED}=/gate.sh`),
    "own.yaml": "version: 1\n",
  });
  await run("install", "--policy", "/own.yaml");
  write("srv/one/.env", text() + block("A=1"));
  expect((await run("install")).stdout).toBe("Nothing to change.\n");
  write("srv/one/.env", text().replace("/gate.sh", "/new.sh"));
  await run("install");
  expect(variables()).toMatchObject({ [STARTED]: OURS, [NEXT]: "/new.sh" });
  write("srv/one/.env", text() + block("B=2"));
  await run("uninstall");
  expect(text()).toBe(block(`${STARTED}=/new.sh`) + block("A=1") + block("B=2"));
});

test("a block keeps its own line for the policy, even where jobguard's has the same value", async () => {
  const before = block("JOBGUARD_POLICY=/a.yaml");
  const { run, text } = image({ "srv/one/.env": before, "a.yaml": "version: 1\n", "b.yaml": "version: 1\n" });
  for (const name of ["b", "a", "b", "a"]) await run("install", "--policy", `/${name}.yaml`);
  await run("uninstall");
  expect(text()).toBe(before);
});

test("the guard outlasts the next play, and doctor and install notice a hook that the play changed", async () => {
  const { run, text, write, variables } = image({
    "srv/one/.env": `A=b\n${block(`${STARTED}=/gate.sh`)}`,
    "new.sh": "",
  });
  const play = (lines) => write("srv/one/.env", text().replace(/# BEGIN[^]*# END.*\n/, block(lines)));
  await run("install");
  play(`${STARTED}=/new.sh\nC=d`);
  expect(variables()[STARTED]).toBe(OURS);
  expect((await run("doctor", "--image")).stdout).toMatch(/FAIL hook +your hook \/new.sh does not run/);
  await run("install");
  expect(variables()).toMatchObject({ [STARTED]: OURS, [NEXT]: "/new.sh" });
  expect((await run("doctor", "--image")).stdout).not.toContain("FAIL hook");
});

test("an upgrade mends what 0.2.0 did to a block and to a unit's hook", async () => {
  const inBlock = image({ "srv/one/.env": `${block(`${STARTED}=${OURS}`)}${NEXT}=/gate.sh\n` });
  await inBlock.run("install");
  inBlock.write("srv/one/.env", inBlock.text().replace(OURS, "/gate.sh"));
  const inUnit = image({
    [UNIT]: `${SERVICE}Environment=${STARTED}=/gate.sh\n`,
    "srv/one/.env": `${STARTED}=${OURS}\n`,
  });
  await inUnit.run("install");
  for (const { variables } of [inBlock, inUnit])
    expect(variables()).toMatchObject({ [STARTED]: OURS, [NEXT]: "/gate.sh" });
});

test("install warns of a file that a tool writes as a whole", async () => {
  expect((await image({ "srv/one/.env": "#\n# Ansible managed\n#\nA=b\n" }).run("install")).stdout).toContain(
    "another tool writes it",
  );
  expect((await image({ "srv/one/.env": block("A=b") }).run("install")).stdout).not.toContain("warning");
});

test("a hook that a Dockerfile set with ENV is kept", async () => {
  const { root, variables } = image({});
  symlinkSync(join(root, "srv/one"), join(root, "link"));
  const words = [
    "--runner-dir",
    join(root, "link"),
    "--prefix",
    join(root, "opt"),
    "--policy",
    join(root, "policy.yaml"),
  ];
  await jobguard(["install", ...words], { env: { [STARTED]: "/gate.sh" } });
  expect(variables()[NEXT]).toBe("/gate.sh");
});
