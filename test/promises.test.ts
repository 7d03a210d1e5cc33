// What each release offered still works, and what it stored still opens. The release itself is built from the
// history and makes the material, so nothing here rests on a memory of what it did.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import { release, RELEASES } from "../scripts/tools.mjs";
import {
  APP,
  exec,
  expectAdmitted,
  expectStopped,
  FORK,
  Host,
  jobguard,
  serve,
  startVault,
  workerLog,
} from "./support";
import { jobResponse } from "./support/gitlab.mjs";

describe.each(Object.keys(RELEASES))("%s", (version) => {
  const HOOK = join(release(version), "job-started.sh");
  const released = (words, options?) =>
    exec(process.execPath, [join(release(version), "dist/jobguard.js"), ...words], options);
  const inRelease = (...path) => join(release(version), "..", ...path);
  const json = ({ stdout }) => JSON.parse(stdout);

  describe("what it offered", () => {
    test("every command and flag is still there", async () => {
      const flagsIn = (help) =>
        [...help.matchAll(/^ {2}(?:-\w, )?(--[\w-]+(?: <)?)/gm)].map(([, flag]) => flag);
      const seen = [];
      async function compare(path) {
        const [before, now] = await Promise.all([released, jobguard].map((run) => run([...path, "--help"])));
        expect(now.stdout).toContain(`Usage: ${["jobguard", ...path].join(" ")}`);
        expect(flagsIn(now.stdout), path.join(" ")).toEqual(expect.arrayContaining(flagsIn(before.stdout)));
        seen.push(path.join(" "));
        const commands = [
          ...(before.stdout
            .split(/^Example:/m)[0]
            .split(/^Options:\n.*?\n\n/ms)[1]
            ?.matchAll(/^ {2}([a-z][\w-]*)/gm) ?? []),
        ];
        for (const [, name] of commands.filter(([, each]) => each !== "help")) await compare([...path, name]);
      }
      await compare([]);
      expect(seen).toEqual(
        expect.arrayContaining(["install", "vault setup", "gitlab prepare", "validate-token"]),
      );
    });

    test.each([
      ["check", 0],
      ["check broken.yaml", 1],
      ["check absent.yaml", 2],
      ["explain --repository acme/app", 0],
      ["explain --repository acme/other", 1],
      ["hash policy.yaml", 2],
      ["unseal --file policy.yaml", 1],
      ["validate", 1],
      ["no-such-command", 2],
    ])("`%s` still exits with %d", async (line, status) => {
      const host = new Host({ allow: [APP] });
      host.write("broken.yaml", "version: 1\nalow: []");
      const options = {
        cwd: host.folder,
        env: { JOBGUARD_POLICY: host.policyFile, JOBGUARD_PASSPHRASE: "a passphrase" },
      };
      const results = await Promise.all([released, jobguard].map((run) => run(line.split(" "), options)));
      expect(results.map((each) => each.status)).toEqual([status, status]);
    });
  });

  describe("its policies", () => {
    const examples = readdirSync(inRelease("policies"))
      .filter((name) => name.endsWith(".yaml"))
      .map((name) => [name, readFileSync(inRelease("policies", name), "utf8")]);
    const inManual = ["README.md", ...readdirSync(inRelease("docs")).map((name) => `docs/${name}`)].flatMap(
      (page) =>
        [...readFileSync(inRelease(page), "utf8").matchAll(/^```yaml\n(version: 1.*?)^```/gms)].map(
          ([, text]) => [page, text],
        ),
    );

    test.each([...examples, ...inManual])(
      "one in %s passes check, and decides as before",
      async (_, text) => {
        const host = new Host(text);
        for (const name of ["rules.yaml", "rules.d/a.yaml"]) host.write(name, "version: 1");
        expect(await host.cli(["check"])).toMatchObject({ status: 0 });
        const jobs = [
          { repository: "acme/app", ref: "refs/heads/main" },
          ...(parse(text, { merge: true }).tests ?? []).map(({ job }) => job),
        ];
        for (const job of jobs) {
          const flags = Object.entries(job).flatMap(([fact, value]) => [
            `--${fact.replaceAll("_", "-")}`,
            String(value),
          ]);
          const words = [
            "explain",
            "--json",
            "--policy",
            host.policyFile,
            "--at",
            "2027-01-04T10:00Z",
            ...flags,
          ];
          const [{ verdict, rule, tier, approval, secrets }, now] = (
            await Promise.all([released(words), jobguard(words)])
          ).map(json);
          expect({ rule: undefined, ...now }).toMatchObject({ verdict, rule, tier, approval });
          expect(now.secrets).toEqual(secrets);
        }
      },
    );
  });

  test("its audit lines are read whole, beside this build's in one file", async () => {
    const host = new Host({ deny: [{ name: "never", actor: "mallory" }], allow: [APP] });
    const jobs = [{}, { actor: "mallory" }, { repository: "acme/other" }, FORK];
    for (const hook of [HOOK, undefined]) for (const job of jobs) await host.run({ ...job, hook });
    const listed = await host.cli(["log", "--json"]);
    expect(listed.stderr).toBe("");
    expect(json(listed).jobs).toMatchObject(host.audit());
    expect(host.audit().map(({ code }) => code)).toEqual(
      Array(2).fill([undefined, "deny-rule", "no-rule", "no-rule"]).flat(),
    );
    expect(json(await host.cli(["check", "--against", "audit.jsonl", "--json"])).against).toMatchObject({
      jobs: 8,
      changed: 0,
    });
    // A host that was rolled back reads the lines of this build.
    if (/^ {2}log /m.test((await released(["--help"])).stdout)) {
      const old = await released(["log", host.auditFile, "--json"]);
      expect([old.stderr, json(old).jobs]).toMatchObject(["", host.audit()]);
    }
    // Whatever reads its lines, such as a dashboard, finds the same fields in the new ones.
    const fields = ({ time: _time, timings: _timings, ...rest }) => rest;
    expect(host.audit().slice(4).map(fields)).toMatchObject(host.audit().slice(0, 4).map(fields));
  });

  test.each([
    ["a passphrase", [], { JOBGUARD_PASSPHRASE: "correct horse battery" }],
    ["a run's key", [], { JOBGUARD_RUN_KEY: "k".repeat(43) }],
    ["OpenSSL's format", ["--openssl"], { JOBGUARD_PASSPHRASE: "correct horse battery" }],
  ])("a value that it sealed with %s opens", async (_, flags, env) => {
    const value = Buffer.from([0, 255, 10, ...Buffer.from("a sealed value")]);
    const { bytes: input } = await released(["seal", ...flags], { input: value, env });
    expect((await jobguard(["unseal", ...flags], { input, env })).bytes).toEqual(value);
  });

  describe("its script hashes", () => {
    const hashBy = async (run, input) => json(await run(["hash", "--json", "-"], { input })).script;

    test.each([
      ["a plain job", () => workerLog("plain.log")],
      ["a deployment", () => workerLog("deploy.log")],
      ["a job on GitLab", () => JSON.stringify(jobResponse())],
    ])("that of %s is the same", async (_, source) => {
      const before = await hashBy(released, source());
      expect(before).toMatch(/^sha256:v1:/);
      expect(await hashBy(jobguard, source())).toBe(before);
    });

    test("one in a policy still admits its job, and no other", async () => {
      const host = new Host({
        allow: [{ ...APP, require: { script: { hashes: [await hashBy(released, workerLog())] } } }],
      });
      expectAdmitted(await host.run({ workerLog: workerLog() }));
      expectStopped(await host.run({ workerLog: workerLog("deploy.log") }), "fails the script check");
    });
  });

  test("its installation is upgraded, and then removed with the runner's own hook put back", async () => {
    const host = new Host({ allow: [APP] });
    const before = `LANG=C\nACTIONS_RUNNER_HOOK_JOB_STARTED=${host.write("own.sh", "echo own hook")}\n`;
    host.write("runner/.env", before);
    const flags = ["--runner-dir", host.runner, "--prefix", join(host.folder, "opt")];
    expect(await released(["install", ...flags, "--policy", host.policyFile])).toMatchObject({ status: 0 });
    expect(json(await host.cli(["install", "--json", ...flags]))).toMatchObject({ restart: false });
    const result = await host.run({ env: host.dotEnv() });
    expectAdmitted(result);
    expect([result.log.includes("own hook"), "labels" in host.audit()[0].job]).toEqual([true, true]);
    await host.cli(["uninstall", ...flags]);
    expect(readFileSync(join(host.runner, ".env"), "utf8")).toBe(before);
  });

  describe("what it put into Vault", () => {
    let vault, site, host, env;
    beforeAll(async () => {
      vault = await startVault();
      site = await serve(() => [204]);
      const rules = [
        { name: "asks", repository: "acme/asks", require: { approval: true } },
        { ...APP, run_key: true, secrets: { KEY: "secret/repos/acme/app/a#key" } },
      ];
      await vault.put("secret/fleet/rules", { policy: JSON.stringify({ version: 1, allow: rules }) });
      await vault.put("secret/fleet/chat", { token: "chat-token-value" });
      await vault.put("secret/repos/acme/app/a", { key: "a-secret-value" });
      host = new Host({
        pool: "mixed",
        vault: { address: vault.address },
        include: { vault: "secret/fleet/rules" },
        chat: { webhook: site.address, token: { vault: "secret/fleet/chat" }, on: ["admission"] },
      });
      env = { VAULT_TOKEN: "root", JOBGUARD_POLICY: host.policyFile };
      await released(["keygen"], { env });
    });

    // In this order: first as the release left Vault, and then after the upgrade's own set-up.
    test.each([
      ["its", released],
      ["this build's", jobguard],
    ])(
      "after %s set-up, both serve jobs with the same run key, and take each other's approvals",
      async (_, run) => {
        expect(await run(["vault", "setup"], { env })).toMatchObject({ status: 0 });
        site.requests.length = 0;
        const [old, now] = [await host.run({ hook: HOOK }), await host.run()];
        expectAdmitted(old, { KEY: "a-secret-value", JOBGUARD_RUN_KEY: expect.any(String) });
        expectAdmitted(now, old.variables);
        const posts = site.requests.map(({ headers, body }) => [headers.authorization, JSON.parse(body)]);
        expect(posts.map(([token]) => token)).toEqual(Array(2).fill("Bearer chat-token-value"));
        // A receiver of its messages finds the same fields in the new ones.
        expect(posts[1]).toMatchObject(posts[0]);

        const approver = { ...env, VAULT_TOKEN: await vault.tokenWith(["jobguard-mixed-approve-any"]) };
        for (const [hook, approve] of [
          [HOOK, jobguard],
          [undefined, released],
        ]) {
          const job = host.start({ hook, repository: "acme/asks" });
          const [, code] = await job.logged(/jobguard approve (\S+)/);
          expect(await approve(["approve", code], { env: approver })).toMatchObject({ status: 0 });
          expectAdmitted(await job.done);
        }
      },
    );

    test("a credential that its `ensure` stored is still valid", async () => {
      const words = (value) => ["ensure", "secret/made", "--lifetime", "1d", "--", "echo", value];
      expect((await released(words("first"), { env })).stdout).toBe("first");
      expect((await jobguard(words("second"), { env })).stdout).toBe("first");
    });
  });
});
