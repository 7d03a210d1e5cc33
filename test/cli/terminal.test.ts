import { join } from "node:path";
import { expect, test } from "vitest";
import { EXAMPLES } from "../../src/cli/examples";
import { wrap } from "../../src/cli/terminal";
import { APP, exec, expectAdmitted, HOOK, Host, jobguard, startVault } from "../support";

/** Runs the command on a terminal of 80 columns. Each answer is typed when a question ends. */
const PTY = `
import fcntl, os, pty, struct, sys, termios
pid, fd = pty.fork()
if pid == 0:
    fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 80, 0, 0))
    os.execv(sys.argv[1], sys.argv[1:])
answers = sys.stdin.read().splitlines()
try:
    while text := os.read(fd, 4096):
        sys.stdout.buffer.write(text)
        if answers and b": " in text[-12:]: os.write(fd, answers.pop(0).encode() + b"\\r")
except OSError: pass`;
const onTerminal = async (host, words, env = {}, input = "") =>
  (
    await exec("python3", ["-c", PTY, process.execPath, join(HOOK, "dist/jobguard.js"), ...words], {
      input,
      env: { JOBGUARD_POLICY: host.policyFile, ...env },
    })
  ).stdout;

test.each(Object.keys(EXAMPLES))(
  "the help of `jobguard %s` has an example, and describes each flag",
  async (path) => {
    const { stdout } = await jobguard([...path.split(" ").filter(Boolean), "--help"]);
    expect(stdout).toMatch(/Example:\n {2}.*jobguard/);
    expect(stdout.split("\n").filter((line) => /^ {2}-\S+( <\S+>)? *$/.test(line))).toEqual([]);
    expect(stdout).not.toContain("undefined");
  },
);

test("a terminal gets colour unless NO_COLOR is set, and lines that fit", async () => {
  const host = new Host({
    allow: [{ ...APP, ref: ["refs/heads/main", "refs/tags/v*"], workflow: "a-long-name-for-a-workflow.yml" }],
  });
  const words = ["explain", "--repository", "acme/app", "--ref", "refs/heads/dev"];
  expect(await onTerminal(host, words)).toContain("Verdict: \x1b[31mdeny\x1b[0m");
  const plain = await onTerminal(host, words, { NO_COLOR: "1" });
  expect(plain.split("\r\n").filter((line) => line.length > 80 || line.includes("\x1b"))).toEqual([]);
  expect(plain.split(/\s+/)).toEqual((await host.cli(words)).stdout.split(/\s+/));
});

test("a wrapped fix is still the same command, or still a comment", async () => {
  const run = async (fix) =>
    (await exec("sh", ["-c", wrap(`     fix     ${fix}`, 40).join("\n").replace("fix", "")])).text;
  expect(await run("printf %s/ one 'two words in quotes that are long' three four five")).toBe(
    "one/two words in quotes that are long/three/four/five/",
  );
  expect(await run("# Move the runner under a folder that root owns, or make it single-use.")).toBe("");
});

test("bash completes commands and flags", async () => {
  const { stdout: script } = await jobguard(["completion", "bash"]);
  const complete = async (line) =>
    (
      await exec("bash", [
        "-c",
        `${script}\nCOMP_WORDS=(jobguard ${line}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _jobguard; echo "\${COMPREPLY[@]}"`,
      ])
    ).stdout.trim();
  expect(await Promise.all(["in", "vault p", "vault prune --o", "log --si"].map(complete))).toEqual([
    "init install",
    "prune",
    "--older-than",
    "--since",
  ]);
});

test("init asks on a terminal, changes nothing for a wrong answer, and can be run again", async () => {
  const [vault, host] = [await startVault(), new Host()];
  await vault.put("secret/app", { token: "a-token-value" });
  const env = { VAULT_ADDR: vault.address, VAULT_TOKEN: "root" };
  const prefix = ["--prefix", join(host.folder, "opt")];
  const init = (flags, more = {}) =>
    host.cli(["init", ...prefix, "--runner-dir", host.runner, ...flags], { env: { ...env, ...more } });
  expect(await init(["--repository", "acme/app"], { VAULT_TOKEN: "wrong" })).toMatchObject({
    status: 2,
    stdout: "",
  });
  expect(await init(["--repository", "acme"])).toMatchObject({ status: 2, stdout: "" });

  const answers = [host.runner, "builders", "", "acme/app", "TOKEN=secret/app#token"].join("\n");
  expect(await onTerminal(host, ["init", ...prefix], env, answers)).toContain("Restart the runner");
  const job = (facts?) => host.run({ env: host.dotEnv(), ...facts });
  expectAdmitted(await job(), { TOKEN: "a-token-value" });
  expectAdmitted(await job({ ref: "refs/heads/dev" }), {});
  expect((await init(["--repository", "acme/app"])).stdout).toMatch(
    /^Only the jobs that \S+ allows will run here.\n$/,
  );
  await init(["--repository", "acme/web", "--secret", "WEB=secret/app#token"]);
  expectAdmitted(await job({ repository: "acme/web" }), { WEB: "a-token-value" });
  expect(host.audit()).toHaveLength(3);

  // A tag that is called main is no branch, and a secret that Vault lacks is named.
  const tag = await init([
    "--repository",
    "Acme/App",
    "--ref",
    "refs/tags/main",
    "--secret",
    "TAG=secret/typo#token",
  ]);
  expect(tag.stdout).toMatch(/warning: .*TAG: .*secret\/typo/);
  expectAdmitted(await job(), { TOKEN: "a-token-value" });
  expect(
    (await init(["--repository", "acme/app", "--ref", "main", "--secret", "A=secret/app#token"])).status,
  ).toBe(2);
});

test("init widens no rule of the admin's, and goes round none", async () => {
  const vault = await startVault();
  await vault.put("secret/app", { token: "a-token-value" });
  const host = new Host({
    pool: "default",
    vault: { grants: "rules" },
    allow: [
      { name: "mine", repository: "acme/app", ref: "refs/heads/main" },
      { name: "checked", repository: "acme/*", ref: "refs/tags/*", require: { approval: true } },
    ],
  });
  const flags = [
    "--prefix",
    join(host.folder, "opt"),
    "--runner-dir",
    host.runner,
    "--repository",
    "acme/app",
  ];
  const init = (...more) =>
    host.cli(["init", ...flags, "--secret", "A=secret/app#token", ...more], {
      env: { VAULT_ADDR: vault.address, VAULT_TOKEN: "root" },
    });
  expect(await init()).toMatchObject({ status: 0 });
  expectAdmitted(await host.run({ env: host.dotEnv() }), { A: "a-token-value" });
  expect((await host.run({ env: host.dotEnv(), ref: "refs/heads/dev" })).ran).toEqual([]);
  expect(await init("--ref", "refs/tags/v1")).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('rule "checked"'),
  });

  // A rule on an id may be for this repository, wherever it stands.
  const gated = { name: "gated", repository_owner_id: "77", require: { approval: true } };
  host.write("more.yaml", JSON.stringify({ version: 1, allow: [gated] }));
  const main = { name: "main", repository: "acme/app", ref: "refs/heads/main" };
  for (const rules of [{ include: "more.yaml" }, { allow: [gated] }, { allow: [gated, main] }]) {
    host.setPolicy({ pool: "default", vault: { grants: "rules" }, ...rules });
    expect(await init()).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining('rule "gated" goes by a numeric id'),
    });
  }

  // A pattern can cover an included rule's jobs, though that rule does not match the pattern's own text.
  const tags = { repository: "acme/app", ref: "refs/tags/v*", require: { approval: true } };
  host.write("more.yaml", JSON.stringify({ version: 1, allow: [tags] }));
  host.setPolicy({ pool: "default", vault: { grants: "rules" }, include: "more.yaml" });
  for (const pattern of [
    ["--ref", "refs/tags/*"],
    ["--ref", "refs/{tags,heads}/v1"],
    ["--repository", "acme/*"],
  ])
    expect(await init(...pattern)).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining(`the pattern ${pattern[1]} could take jobs`),
    });

  // Through an anchor, the new secret would reach the second rule too.
  const mine = "name: main, repository: acme/app, ref: refs/heads/main";
  const forks = "name: forks, repository: acme/app, origin: fork";
  for (const rules of [
    `[{ ${mine}, secrets: &all { B: secret/b#b } }, { ${forks}, secrets: *all }]`,
    `[{ ${forks}, secrets: &all { B: secret/b#b }, ref: refs/pull/** }, { ${mine}, secrets: *all }]`,
    `[{ ${mine}, secrets: { A: &one secret/b#b } }, { ${forks}, secrets: { A: *one } }]`,
    `[&main { ${mine} }, { <<: *main, name: branches, ref: refs/heads/** }]`,
  ]) {
    host.setPolicy(`version: 1\npool: default\nallow: ${rules}\n`);
    expect(await init(), rules).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining('rule "main" is for such jobs'),
    });
  }
});
