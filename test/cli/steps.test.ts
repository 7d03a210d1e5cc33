import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { APP, exec, expectAdmitted, fixture, HOOK, Host, jobguard, scratch, startVault } from "../support";
import { parseVariables } from "../support/protocol.mjs";

const VALUE = "made-during-the-job-42";
const passphrase = { JOBGUARD_PASSPHRASE: "correct horse battery" };

async function exporting(words, { env, ...options } = {}) {
  const host = new Host();
  const files = { GITHUB_ENV: host.write("env", ""), GITHUB_OUTPUT: host.write("output", "") };
  const result = await jobguard(words, { ...options, env: { ...passphrase, ...files, ...env } });
  return {
    ...result,
    exported: parseVariables(
      readFileSync(files.GITHUB_ENV, "utf8") + readFileSync(files.GITHUB_OUTPUT, "utf8"),
    ),
  };
}

test("a step finds jobguard on its path, from a copy of hook/ and with no Node on PATH", async () => {
  const folder = join(scratch(), "hook");
  cpSync(HOOK, folder, { recursive: true });
  const steps = [
    {
      name: "make",
      run: `PATH=\${PATH%%:*}:${scratch()}; /bin/ln -s /bin/bash /usr/bin/dirname "\${PATH#*:}"; echo ${VALUE} | jobguard mask --env MADE`,
    },
    { name: "use", run: 'echo "<$MADE>"; printf %s "$MADE" | od -An -tx1 | tr -d " \\n"' },
  ];
  const result = await new Host({ allow: [APP] }).run({ hook: join(folder, "job-started.sh"), steps });
  expectAdmitted(result, { MADE: VALUE });
  expect(result.log).toMatch(/\n<\*\*\*>\n\*\*\*\n$/);
});

test("mask reads standard input, a file or a variable, with any line end, and never an argument", async () => {
  const { stdout } = await jobguard(["mask"], { input: VALUE });
  expect(stdout).toContain(`::add-mask::${VALUE}\n`);
  expect((await jobguard(["mask", "--file", new Host().write("value", `${VALUE}\r\n`)])).stdout).toBe(stdout);
  expect((await jobguard(["mask", "--from-env", "V"], { env: { V: `${VALUE}\n` } })).stdout).toBe(stdout);
  for (const word of [VALUE, `--token=${VALUE}`, `-${VALUE}`]) {
    const refused = await jobguard(["mask", word]);
    expect([refused.status, refused.text.includes(VALUE)]).toEqual([2, false]);
  }
  for (const name of ["PATH", "A=b", "A*", "a\nb"])
    expect(await exporting(["mask", "--env", name], { input: VALUE })).toMatchObject({
      status: 2,
      exported: {},
    });
  expect((await jobguard(["mask"], { input: VALUE, env: { GITLAB_CI: "true" } })).stdout).toBe("");
});

describe("seal and unseal", () => {
  let sealed;
  beforeAll(async () => {
    sealed = (await exporting(["seal"], { input: `${VALUE}\r\n` })).stdout;
  });

  test("the text is one line of JWE, survives white space, and exports the value masked", async () => {
    expect(sealed).toMatch(/^eyJlbmMiOi([\w-]+\.){4}[\w-]+\n$/);
    const { exported, stdout } = await exporting(["unseal", "--env", "A", "--output", "b-1"], {
      input: ` ${sealed.replace(/.{20}/g, "$&\r\n\t")}`,
    });
    expect(exported).toEqual({ A: VALUE, "b-1": VALUE });
    expect(stdout).toContain(`::add-mask::${VALUE}\n`);
  });

  test("standard output carries the exact bytes, and masks go beside it only under Actions", async () => {
    const bytes = Buffer.from([0, 255, 13, 10, 1, 2, 3, 10]);
    expect(
      await exporting(["unseal"], { input: (await exporting(["seal"], { input: bytes })).stdout }),
    ).toMatchObject({ bytes, stderr: "" });
    expect(await exporting(["unseal"], { input: sealed, env: { GITHUB_ACTIONS: "true" } })).toMatchObject({
      stdout: `${VALUE}\r\n`,
      stderr: expect.stringContaining("::add-mask::"),
    });
  });

  test("a value sealed in format 1 opens", async () => {
    expect((await exporting(["unseal"], { input: fixture("sealed-v1.txt") })).stdout).toBe(
      "sealed by format 1",
    );
  });

  test("a change to any part, or a wrong key, exports nothing", async () => {
    const flip = (text, at) => text.slice(0, at) + (text[at] === "A" ? "B" : "A") + text.slice(at + 1);
    const parts = sealed.trim().split(".");
    const changed = parts.flatMap((part, index) =>
      [10, part.length - 1].map((at) => parts.with(index, flip(part, at)).join(".")),
    );
    const attempts = [
      ...[...changed, sealed.slice(0, -9), "text"].map((input) => ({ input })),
      { input: sealed, env: { JOBGUARD_PASSPHRASE: "wrong" } },
    ];
    for (const attempt of attempts) {
      expect(await exporting(["unseal", "--env", "A"], attempt)).toMatchObject({
        status: 1,
        stdout: "",
        exported: {},
        stderr: expect.stringContaining("cannot unseal"),
      });
    }
    expect(await exporting(["unseal"], { input: sealed, env: { JOBGUARD_PASSPHRASE: "" } })).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("Set JOBGUARD_PASSPHRASE"),
    });
  });

  test.each([VALUE, "x".repeat(16), "line é\n".repeat(400)])(
    "--openssl agrees with openssl both ways (%#)",
    async (value) => {
      const openssl = (input, ...more) =>
        exec(
          "openssl",
          ["enc", "-aes-256-cbc", "-pbkdf2", "-salt", "-a", "-pass", "env:JOBGUARD_PASSPHRASE", ...more],
          { input, env: passphrase },
        );
      expect(
        (await openssl((await exporting(["seal", "--openssl"], { input: value })).stdout, "-d")).stdout,
      ).toBe(value);
      const theirs = (await openssl(value)).stdout;
      expect((await exporting(["unseal", "--openssl"], { input: theirs.replaceAll("\n", " ") })).stdout).toBe(
        value,
      );
      expect((await exporting(["unseal"], { input: theirs })).stderr).toContain("Pass --openssl");
    },
  );
});

test("run_key carries a secret between the jobs of one run, and to no other", async () => {
  const vault = await startVault();
  const host = await vault.host({ allow: [{ repository: "acme/*", run_key: true, export_token: true }] });
  const first = await host.run({
    steps: [{ name: "seal", run: `echo ${VALUE} | jobguard seal --output sealed` }],
  });
  const steps = [
    {
      name: "unseal",
      run: "jobguard unseal --from-env SEALED --env OPENED",
      env: { SEALED: first.outputs.sealed },
    },
  ];
  const [same, otherRun, otherRepository] = await Promise.all(
    [{}, { run: "9002" }, { repository: "acme/lib", env: { GITHUB_REPOSITORY_ID: "1002" } }].map((job) =>
      host.run({ ...job, steps }),
    ),
  );
  expect([same, otherRun, otherRepository].map(({ variables }) => variables.OPENED)).toEqual([
    VALUE,
    undefined,
    undefined,
  ]);
  expect(same.masks).toContain(same.variables.JOBGUARD_RUN_KEY);
  const reads = [same, otherRun, otherRepository].map(({ variables }) =>
    vault.call("GET", "secret/data/runs/1001/9001/key", undefined, variables.VAULT_TOKEN),
  );
  // The guard reads the key for the job. No job's own token can.
  expect((await Promise.all(reads)).map(({ status }) => status)).toEqual([403, 403, 403]);
  expect((await vault.call("GET", "secret/data/runs/1001/9001/key")).status).toBe(200);

  const together = await Promise.all(Array.from({ length: 6 }, () => host.run({ run: "9003" })));
  expect([...new Set(together.map(({ variables }) => variables.JOBGUARD_RUN_KEY))]).toEqual([
    expect.stringMatching(/^[0-9a-f]{64}$/),
  ]);
});
