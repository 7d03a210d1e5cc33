import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import {
  APP,
  certificate,
  exec,
  freePort,
  Host,
  scratch,
  serve,
  sleep,
  startIssuer,
  startVault,
  until,
} from "../support";
import { Attempt, jobResponse, openFolder } from "../support/gitlab.mjs";

const SECRET = "it's-a $ecret \\ value-42";
const secrets = { KEY: "secret/repos/${repository}/a#key" };
const [FAILED, SYSTEM_FAILED] = [41, 42];
let vault, host, shell;

beforeAll(async () => {
  vault = await startVault();
  const folder = openFolder();
  shell = {
    executor: "shell",
    user: "nobody",
    builds_dir: join(folder, "builds"),
    cache_dir: join(folder, "cache"),
  };
  host = await vault.host({ gitlab: shell, allow: [APP] });
  chmodSync(host.folder, 0o755);
  for (const path of ["acme/app", "acme/team/app", "acme/team/lib"])
    await vault.put(`secret/repos/${path}/a`, { key: SECRET, blob: "AP8KJVwnMQ==" });
});

function attempt(policy, job = {}, env?) {
  host.use({ gitlab: shell, ...policy });
  return new Attempt(host, jobResponse(job), env);
}

const isAlive = (pid) =>
  existsSync(`/proc/${pid}`) && !/\) Z/.test(readFileSync(`/proc/${pid}/stat`, "utf8"));

describe("as a second user", () => {
  beforeEach(({ skip }) => {
    if (process.getuid() === 0) return;
    console.warn("Not run: GitLab's shell executor needs root to start a second user.");
    skip();
  });

  test("the job gets its secrets, masked, cannot read the key, and leaves nothing", async () => {
    const script = [
      "id -un",
      "echo one; echo two >/dev/stderr; echo three >/dev/stdout",
      `[ "$KEY" = '${SECRET.replace("'", "'\\''")}' ] && echo exact`,
      'echo "<$KEY>" >&2; printf %s "${KEY:0:9}"; sleep 0.2; echo "${KEY:9}"',
      '[ "$(base64 <"$BLOB")" = AP8KJVwnMQ== ] && stat -c "file %a" "$BLOB"',
      `cat ${host.folder}/runner.key || echo no key`,
      'echo "runner env: ${RUNNER_SECRET:-none}"',
      "grep -l 'value-4[2]' /proc/[0-9]*/cmdline 2>/dev/null || echo in no command line",
      "mkdir -p a/b && chmod 500 a; sleep 300 & echo left $!",
    ];
    const file = { vault: "secret/repos/acme/app/a#blob", decode: "base64", as: "file" };
    const hooks = [{ name: "pre_get_sources_script", script: ['echo "sources: ${KEY:-none}"'] }];
    const { log, statuses, config } = await attempt(
      { allow: [{ ...APP, secrets: { ...secrets, BLOB: file } }] },
      { script, hooks },
      { RUNNER_SECRET: "x" },
    ).run();
    expect(Object.values(statuses), log).toEqual(Array(8).fill(0));
    for (const line of [
      "nobody",
      "exact",
      "<[MASKED]>",
      "[MASKED]",
      "file 600",
      "no key",
      "runner env: none",
      "in no command line",
      "sources: none",
    ])
      expect(log.split("\n")).toContain(line);
    expect(log).toContain("one\ntwo\nthree\n");
    expect(log).not.toContain("value-42");
    expect(config.builds_dir).toBe(`${shell.builds_dir}/project-1001-nobody-0`);
    expect([readdirSync(shell.builds_dir), isAlive(/left (\d+)/.exec(log)[1])]).toEqual([[], false]);
    expect(host.audit().at(-1)).toMatchObject({
      jobguard: (await host.cli(["--version"])).stdout.trim(),
      policy: JSON.parse((await host.cli(["check", "--json"])).stdout).policy,
      verdict: "allow",
      job: { platform: "gitlab" },
      secrets: ["KEY", "BLOB"],
    });
  });

  test("a refusal is a build failure, and no stage runs without an admission", async () => {
    const refused = await attempt({ allow: [{ repository: "acme/other" }] }).run();
    expect(refused.statuses).toEqual({ config: 0, prepare: FAILED, cleanup: 0 });
    expect(refused.exitCode).toBe("77");
    expect(refused.log).toContain("jobguard refused this job: no rule allows it.");
    for (const stage of ["prepare_script", "get_sources", "build_script", "after_script"])
      expect(await refused.script(stage, ["echo it ran"])).toBe(false);
    expect(refused.log).not.toContain("it ran");
    expect(await attempt({ alow: 1 }).run()).toMatchObject({
      statuses: { config: 0, prepare: FAILED, cleanup: 0 },
      exitCode: "75",
    });
  });

  test("overriding every variable changes no verdict", async () => {
    const forged = (path, ref) =>
      Object.entries({
        CI_PROJECT_PATH: path,
        CI_PROJECT_ID: "1",
        CI_COMMIT_REF_NAME: ref,
        CI_COMMIT_REF_PROTECTED: "true",
        CI_JOB_NAME: "x",
        GITLAB_USER_LOGIN: "admin",
        JOBGUARD_POLICY: "/x",
        JOB_RESPONSE_FILE: "/x",
      }).map(([key, value]) => ({ key, value }));
    const policy = { allow: [{ ...APP, ref: "refs/heads/main", job: "build", ref_protected: false }] };
    expect(
      (await attempt(policy, { variables: forged("acme/evil", "dev") }).run()).statuses.build_script,
    ).toBe(0);
    for (const job of [{ path: "acme/evil" }, { ref: "dev" }]) {
      expect(
        (await attempt(policy, { ...job, variables: forged("acme/app", "main") }).run()).statuses.prepare,
      ).toBe(FAILED);
    }
  });

  test("the script's exit code goes to the runner's file, and cleanup revokes the token", async () => {
    const script = [
      'printf %s "$VAULT_TOKEN" | tr "a-zA-Z" "n-za-mN-ZA-M" | sed "s/^/rot13 /"; echo',
      "exit 2",
    ];
    const failed = await attempt({ allow: [{ ...APP, export_token: true }] }, { script }).run();
    expect(failed).toMatchObject({ exitCode: "2", statuses: { build_script: FAILED, after_script: 0 } });
    const token = /rot13 (\S+)/
      .exec(failed.log)[1]
      .replace(/[a-z]/gi, (char) =>
        String.fromCharCode(char.charCodeAt(0) + (/[a-m]/i.test(char) ? 13 : -13)),
      );
    expect(token).toMatch(/^(hv)?s\./);
    expect((await vault.call("GET", "auth/token/lookup-self", undefined, token)).status).toBe(403);
  });

  test.each(["SIGTERM", "SIGKILL"])(
    "%s to the driver ends the script, by cleanup at the latest",
    async (signal) => {
      const running = attempt({ allow: [APP] }, { script: ["sleep 300 & echo waiting $!; wait"], after: [] });
      running.script = new Proxy(running.script, {
        apply: (real, self, words) =>
          signal === "SIGKILL" && self.statuses.build_script ? true : real.apply(self, words),
      });
      const done = running.run();
      const [, pid] = await until(() => /waiting (\d+)/.exec(running.log));
      running.child.kill(signal);
      expect((await done).statuses.build_script).toBe(signal === "SIGTERM" ? FAILED : signal);
      await sleep(100);
      expect([isAlive(pid), readdirSync(shell.builds_dir)]).toEqual([false, []]);
    },
  );

  test("a user who could read the key is refused", async () => {
    expect((await attempt({ gitlab: { ...shell, user: "root" }, allow: [APP] }).run()).log).toContain(
      "who can read the runner key",
    );
    host.write("open.key", "", { mode: 0o644 });
    expect((await attempt({ vault: { auth: { key: "open.key" } }, allow: [APP] }).run()).log).toContain(
      "nobody can read",
    );
  });

  test("so is one who owns the key or can write the policy, and an image check cannot pass on the host", async () => {
    execFileSync("chown", ["nobody", host.write("own.key", "", { mode: 0 })]);
    expect((await attempt({ vault: { auth: { key: "own.key" } }, allow: [APP] }).run()).log).toContain(
      "nobody can read",
    );
    chmodSync(host.policyFile, 0o666);
    expect((await attempt({ allow: [APP] }).run()).log).toContain("others can change it through");
    chmodSync(host.policyFile, 0o644);
    const name = `alpine@sha256:${"a".repeat(64)}`;
    expect(
      (
        await attempt(
          { allow: [{ ...APP, require: { image: { digests: name } } }] },
          { image: { name } },
        ).run()
      ).log,
    ).toContain("in no image");
  });

  test("a project in a nested group reads its own folder only", async () => {
    const reading = async (path) =>
      (
        await attempt(
          { allow: [{ repository: "acme/**", secrets: { KEY: `secret/repos/${path}/a#key` } }] },
          { path: "acme/team/app" },
        ).run()
      ).statuses.prepare;
    expect([
      await reading("${repository}"),
      await reading("acme/team/lib"),
      await reading("acme/app"),
    ]).toEqual([0, FAILED, FAILED]);
  });

  test("GitLab's API is asked for the user, the source and a merge request's origin, and only then", async () => {
    const api = await serve(({ url, headers }) => {
      if (headers["job-token"] !== "the-job-token") return [401];
      const source = {
        "/api/v4/projects/1001/merge_requests/1": 1001,
        "/api/v4/projects/1001/merge_requests/2": 2002,
      }[url];
      return url === "/api/v4/job"
        ? [200, { id: 4242, user: { username: "alice" }, pipeline: { source: "push" } }]
        : source
          ? [200, { source_project_id: source }]
          : [403];
    });
    const gitlab = { ...shell, url: api.address };
    const prepare = async (rule, job?, settings = gitlab) => {
      const trial = attempt({ gitlab: settings, allow: [{ ...APP, ...rule }] }, job);
      await trial.stage("prepare");
      await trial.stage("cleanup");
      return trial.log;
    };
    expect(await prepare({})).toContain("admitted");
    expect(api.requests).toEqual([]);
    expect(await prepare({ actor: "alice", event: "push" })).toContain("admitted");
    expect(await prepare({ actor: "alice" }, {}, shell)).toContain("no gitlab.url");
    expect(await prepare({ environment: "**" })).toContain("GitLab gives a runner no such fact");
    expect(await prepare({}, { ref: "refs/merge-requests/1/head" })).toContain("admitted");
    expect(await prepare({}, { ref: "refs/merge-requests/2/head" })).toContain("(it is fork)");
    expect(await prepare({}, { ref: "refs/merge-requests/3/head" })).toContain(
      "origin: GitLab's API answered 403",
    );
  });

  test("an API that fails gains a job nothing, and the log says what failed", async () => {
    let answer;
    const gitlab = { ...shell, url: (await serve(() => answer)).address };
    const outcome = async (allow, settings = gitlab) =>
      (await attempt({ gitlab: settings, allow }).run()).log;
    const bySource = (source) => [200, { id: 4242, user: { username: "alice" }, pipeline: { source } }];
    const ordered = [{ ...APP, name: "requests", event: "merge_request_event" }, { repository: "acme/*" }];
    answer = bySource("push");
    expect(await outcome([{ ...APP, secrets }])).toContain("with 1 secret");
    answer = bySource("merge_request_event");
    expect(await outcome([{ ...APP, secrets }])).toContain("Vault forbids");
    answer = [500];
    expect(await outcome([{ ...APP, secrets }])).toMatch(/GitLab's API answered 500[^]*Vault forbids/);
    expect(await outcome(ordered)).toMatch(
      /refused this job: the rule for this job cannot be established.*answered 500/,
    );
    expect(await outcome([{ ...APP, secrets }], shell)).toContain("with 1 secret");
  });

  test("a merge request that cannot be looked up passes over no rule, and is a fault", async () => {
    const api = await serve(({ url }) => (url.endsWith("/job") ? [200, { id: 4242 }] : [503]));
    const allow = [
      { ...APP, origin: "**", base_ref: "refs/heads/main" },
      { repository: "acme/*", origin: "**" },
    ];
    const refused = await attempt(
      { gitlab: { ...shell, url: api.address }, allow },
      { ref: "refs/merge-requests/5/head" },
    ).run();
    expect(refused).toMatchObject({ exitCode: "75", log: expect.stringContaining("answered 503") });
  });

  test("a file of root's in the job's folder does not keep its slot, and builds and caches can share a folder", async () => {
    const folder = openFolder();
    const running = attempt({ gitlab: { ...shell, builds_dir: folder, cache_dir: folder }, allow: [APP] });
    const { builds_dir } = JSON.parse((await running.stage("config")).stdout);
    await running.stage("prepare");
    mkdirSync(join(builds_dir, "out/in"), { recursive: true });
    expect([(await running.stage("cleanup")).status, readdirSync(folder)]).toEqual([
      0,
      ["cache-project-1001-nobody-0"],
    ]);
  });

  test("a user who can change an included file, or cannot reach its folder, is refused", async () => {
    chmodSync(host.write("more.yaml", "version: 1"), 0o666);
    expect((await attempt({ include: "more.yaml", allow: [APP] }).run()).log).toMatch(
      /others can change it through \S+more.yaml/,
    );
    expect(
      (await attempt({ gitlab: { ...shell, cache_dir: join(scratch(), "cache") }, allow: [APP] }).run()).log,
    ).toContain("nobody cannot reach");
  });

  test("the API is asked with the runner's tls-ca-file, and tells a merge request's author, target and labels", async () => {
    const tls = certificate();
    const request = {
      source_project_id: 1001,
      author: { username: "Bob" },
      target_branch: "main",
      labels: ["hold"],
    };
    const api = await serve(({ url }) => [200, url.endsWith("/job") ? { id: 4242 } : request], tls);
    const runner_config = host.write(
      "config.toml",
      `[[runners]]\nurl = "${api.address}/"\ntls-ca-file = "${tls.certFile}"\n`,
    );
    const outcome = async (gitlab, deny?) => {
      const policy = {
        gitlab: { ...shell, url: api.address, ...gitlab },
        deny,
        allow: [{ ...APP, author: "bob", base_ref: "refs/heads/main" }],
      };
      return (await attempt(policy, { ref: "refs/merge-requests/1/head" }).run()).log;
    };
    expect(await outcome({})).toContain("TLS failed");
    expect(await outcome({ runner_config })).toContain("admitted");
    expect(await outcome({ ca_cert: tls.certFile }, [{ label: "hold" }])).toContain("denies it");
  });

  test("a project's folder stays the same, its cache is its own, and a process that left its group ends", async () => {
    const cache_dir = join(openFolder(), "cache");
    mkdirSync(cache_dir, { mode: 0o700 });
    const policy = { gitlab: { ...shell, cache_dir }, allow: [{ repository: "acme/*" }] };
    const slot = [{ key: "CI_CONCURRENT_ID", value: "../x" }];
    const away = "</dev/null >/dev/null 2>&1";
    const script = [
      `echo kept >${cache_dir}/cache-project-1001-nobody-0/a`,
      `setsid sh -c 'echo $$ >pid; exec sleep 300' ${away} &`,
      "sleep 0.2; echo left $(cat pid)",
    ];
    const first = await attempt(policy, { script }).run();
    expect(isAlive(/left (\d+)/.exec(first.log)[1])).toBe(false);
    const read = [`cat ${first.config.cache_dir}/a || echo closed`];
    const second = await attempt(policy, { id: 4243, script: read, variables: slot }).run();
    expect([second.config, second.log.includes("kept")]).toEqual([first.config, true]);
    const job_info = { ...jobResponse().job_info, project_id: 1002 };
    expect((await attempt(policy, { script: read, job_info }).run()).log).toContain("closed");
  });

  test("what a killed runner left is swept by the next job, and a failed revocation is on standard error", async () => {
    const file = { vault: "secret/repos/acme/app/a#key", as: "file" };
    const allow = [{ ...APP, export_token: true, secrets: { FILE: file } }];
    host.use({ gitlab: shell, allow });
    const program = `const { Attempt, jobResponse } = await import(${JSON.stringify(new URL("../support/gitlab.mjs", import.meta.url))});
      const attempt = new Attempt({ policyFile: ${JSON.stringify(host.policyFile)} }, jobResponse());
      await attempt.stage("config"); await attempt.stage("prepare");
      await attempt.script("build_script", ['setsid sh -c "echo \\\\$\\\\$ >pid; exec sleep 300" </dev/null >/dev/null 2>&1 & sleep 0.2; echo left $FILE $(cat pid)']);
      console.log(attempt.log, "folder", attempt.folder); process.kill(process.pid, "SIGKILL");`;
    const { stdout } = await exec(process.execPath, ["--input-type=module", "-e", program], {
      env: { TMPDIR: scratch() },
    });
    const [, secretFile, pid, folder] = /left (\S+) (\d+)[^]*folder (\S+)/.exec(stdout);
    const { keptToken } = JSON.parse(readFileSync(join(folder, "jobguard-admission"), "utf8"));
    const left = async () => [
      existsSync(secretFile),
      isAlive(pid),
      (await vault.call("GET", "auth/token/lookup-self", undefined, keptToken)).status,
    ];
    expect(await left()).toEqual([true, true, 200]);
    const next = attempt({ allow });
    await next.stage("config");
    expect([...(await left()), existsSync(join(folder, "jobguard-admission"))]).toEqual([
      false,
      false,
      403,
      false,
    ]);

    await next.stage("prepare");
    host.use({ gitlab: shell, allow, vault: { address: `http://127.0.0.1:${await freePort()}` } });
    expect((await next.stage("cleanup")).stderr).toContain("job 4242: the Vault token is left to expire");
  });

  test("doctor finds a user that is missing or can read the key, and a wait that the runner would cut", async () => {
    const section = (await host.cli(["install", "--gitlab", "--prefix", scratch()])).stdout;
    const runner_config = host.write("config.toml", `[[runners]]\n${section}`);
    const doctor = async (gitlab, more = {}) => {
      host.use({ gitlab: { ...shell, runner_config, ...gitlab }, allow: [APP], ...more });
      const { status, stdout } = await host.cli(["doctor"]);
      return `${status} ${stdout}`;
    };
    expect(await doctor({})).toMatch(/^0 [^]*warn gitlab +there is no gitlab.url/);
    expect(await doctor({ user: "no-such-user" })).toMatch(
      /^1 [^]*there is no user no-such-user\n +fix +useradd/,
    );
    expect(await doctor({}, { vault: { auth: { key: "open.key" } } })).toMatch(
      /FAIL gitlab +the job's user nobody can read/,
    );
    expect(await doctor({}, { approval: { timeout: "2h" } })).toMatch(
      /^1 [^]*after 4230 s, and approval.timeout needs 7230 s/,
    );
    expect((await host.cli(["install", "--gitlab", "--prefix", scratch()])).stdout).toContain(
      "prepare_exec_timeout = 10830",
    );
  });

  test("the job's ID token logs in, and another job's does not", async () => {
    const issuer = await startIssuer();
    await vault.write("sys/auth/gitlab", { type: "jwt" });
    await vault.write("auth/gitlab/config", {
      oidc_discovery_url: issuer.address,
      oidc_discovery_ca_pem: issuer.ca,
    });
    await vault.write("sys/policies/acl/app", {
      policy: 'path "secret/data/repos/acme/app/*" { capabilities = ["read"] }',
    });
    await vault.write("auth/gitlab/role/ci", {
      role_type: "jwt",
      user_claim: "project_id",
      bound_audiences: "vault",
      token_policies: "app",
    });
    const withToken = async (job_id) => {
      const variables = [
        { key: "VAULT_ID_TOKEN", value: await issuer.sign({ aud: "vault", project_id: "1001", job_id }) },
      ];
      return attempt(
        { vault: { auth: { method: "oidc", mount: "gitlab", role: "ci" } }, allow: [{ ...APP, secrets }] },
        { variables },
      ).run();
    };
    expect((await withToken("4242")).log).toContain("with 1 secret");
    expect((await withToken("1")).log).toContain("has no ID token for vault");
  });

  test("approval is asked once, in prepare, and cancelling ends the wait", async () => {
    for (const approves of [true, false]) {
      const running = attempt({ allow: [{ ...APP, require: { approval: true } }] });
      const done = running.run();
      const [, code] = await until(() => /jobguard approve ([\w/~-]+)/.exec(running.log));
      if (approves) await host.cli(["approve", code], { env: { VAULT_TOKEN: "root" } });
      else running.child.kill("SIGTERM");
      const { log, statuses } = await done;
      expect([statuses.prepare, log.includes("script ran"), log.match(/waits up to/g).length]).toEqual([
        approves ? 0 : SYSTEM_FAILED,
        approves,
        1,
      ]);
      expect((await host.cli(["approve", code], { env: { VAULT_TOKEN: "root" } })).status).toBe(1);
    }
  });

  test("in audit mode a job that would be refused runs, with no secrets", async () => {
    for (const allow of [[{ repository: "acme/other", secrets }], [{ ref: "invalid" }]]) {
      const { log } = await attempt({ mode: "audit", allow }, { script: ['echo "key: ${KEY:-none}"'] }).run();
      expect(log).toMatch(/would refuse[^]*key: none/);
    }
  });
});

test("install --gitlab prints the section for config.toml", async () => {
  const { stdout } = await new Host().cli([
    "install",
    "--gitlab",
    "--root",
    scratch(),
    "--policy",
    "/etc/jobguard/policy.yaml",
  ]);
  expect(stdout).toContain(
    'run_exec = "/opt/jobguard/hook/bin/jobguard"\n    run_args = ["gitlab", "run", "--policy", "/etc/jobguard/policy.yaml"]\n',
  );
});

test("the starter policy names the jobs' user and the runner's server, and the audit log is not that user's", async () => {
  const host = new Host();
  host.write("etc/gitlab-runner/config.toml", '[[runners]]\nurl = "https://gitlab.example.com"\n');
  await host.cli(["install", "--gitlab", "--user", "nobody", "--root", host.folder], {
    env: { JOBGUARD_POLICY: "" },
  });
  const text = readFileSync(join(host.folder, "etc/jobguard/policy.yaml"), "utf8");
  expect(text).toMatch(/user: "nobody"[^]*\n {2}url: "https:\/\/gitlab.example.com"/);
  expect(statSync(join(host.folder, "var/log/jobguard/audit.jsonl")).uid).toBe(process.getuid());
  host.setPolicy(text.replace(/^# (allow:| {2}.*)/gm, "$1").replace("mode: audit", ""));
  expect((await host.cli(["check", "--strict"])).status).toBe(0);
});

test("check warns of no gitlab.url, of origin unknown, and of a field that GitLab lacks", async () => {
  const host = new Host({
    gitlab: { executor: "podman" },
    allow: [
      { ...APP, origin: "unknown" },
      { repository: "a/b", workflow: "a.yml" },
    ],
  });
  expect((await host.cli(["check"])).stdout).toMatch(
    /no gitlab.url[^]*includes a fork's merge requests[^]*uses workflow, which GitLab does not give/,
  );
});
