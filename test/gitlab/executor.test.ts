import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { root } from "../../scripts/tools.mjs";
import { APP, Host, scratch, serve, sleep, startIssuer, startVault, until } from "../support";
import { Attempt, jobResponse, openFolder } from "../support/gitlab.mjs";

const SECRET = "it's-a $ecret \\ value-42";
const secrets = { KEY: "secret/repos/${repository}/a#key" };
const FAILED = 41;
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
    expect(config.builds_dir).toBe(`${shell.builds_dir}/4242`);
    expect([readdirSync(shell.builds_dir), isAlive(/left (\d+)/.exec(log)[1])]).toEqual([[], false]);
    expect(host.audit().at(-1)).toMatchObject({
      verdict: "allow",
      job: { platform: "gitlab" },
      secrets: ["KEY", "BLOB"],
    });
  });

  test("a refusal is a build failure, and no stage runs without an admission", async () => {
    const refused = await attempt({ allow: [{ repository: "acme/other" }] }).run();
    expect(refused.statuses).toEqual({ config: 0, prepare: FAILED, cleanup: 0 });
    expect(refused.log).toContain("jobguard refused this job: no rule allows it.");
    for (const stage of ["prepare_script", "get_sources", "build_script", "after_script"])
      expect(await refused.script(stage, ["echo it ran"])).toBe(false);
    expect(refused.log).not.toContain("it ran");
    expect((await attempt({ alow: 1 }).run()).statuses).toEqual({ config: 0, prepare: FAILED, cleanup: 0 });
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
    expect((await attempt({ allow: [APP] }).run()).log).toContain("nobody can change");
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
        approves ? 0 : FAILED,
        approves,
        1,
      ]);
    }
  });

  test("in audit mode a job that would be refused runs, with no secrets", async () => {
    for (const allow of [[{ repository: "acme/other", secrets }], [{ ref: "invalid" }]]) {
      const { log } = await attempt({ mode: "audit", allow }, { script: ['echo "key: ${KEY:-none}"'] }).run();
      expect(log).toMatch(/would refuse[^]*key: none/);
    }
  });
});

describe.each(["docker", "podman"])("%s, against a stand-in for its command", (executor) => {
  function inContainer(job, more = {}) {
    const [state, bin] = [scratch(), new Host()];
    bin.write(executor, `#!/bin/sh\nexec ${process.execPath} ${root}/test/support/docker.mjs "$@"`, {
      mode: 0o755,
    });
    const running = attempt({ gitlab: { executor, ...more }, allow: [{ ...APP, secrets }] }, job, {
      ENGINE_STATE: state,
      PATH: `${bin.folder}:${process.env.PATH}`,
    });
    const calls = () =>
      readFileSync(join(state, "calls"), "utf8")
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
    return {
      running,
      calls,
      containers: () => readdirSync(state).filter((name) => name.startsWith("container-")),
    };
  }

  test("services, helper and job start, secrets are in no argument or variable, and all is removed", async () => {
    const services = [
      {
        name: "library/postgres:17",
        alias: "db",
        command: ["--privileged"],
        variables: [{ key: "USER", value: "x" }],
      },
    ];
    const variables = [
      { key: "DOCKER_HOST", value: "author's", public: true },
      { key: "HIDDEN", value: "private" },
    ];
    const job = {
      image: { name: "alpine", entrypoint: [""] },
      services,
      variables,
      script: ['echo "$CONTAINER $KEY"', "exit 7"],
      hooks: [{ script: ['echo "$CONTAINER"'] }],
    };
    const { running, calls, containers } = inContainer(job, { helper_image: "helper" });
    const { log, exitCode, config } = await running.run();
    expect(log).toContain("jobguard-4242-helper\njobguard-4242 [MASKED]\nafter ran\n");
    expect([exitCode, config.builds_dir, containers()]).toEqual(["7", "/builds", []]);
    expect(calls().filter(({ command }) => command === "run")).toMatchObject([
      {
        words: ["library/postgres:17", "--privileged"],
        flags: { "--network-alias": ["db", "library-postgres", "library__postgres"] },
        envFile: "DOCKER_HOST=author's\nUSER=x\n",
      },
      { words: ["helper"] },
      {
        words: ["alpine", "sh"],
        flags: { "--entrypoint": [""], "--volume": ["jobguard-4242:/builds", "jobguard-cache-1001:/cache"] },
      },
    ]);
    expect(
      calls()
        .slice(-3)
        .map(({ command }) => command),
    ).toEqual(["rm", "volume rm", "network rm"]);
    expect(JSON.stringify(calls().map(({ flags, words, env }) => [flags, words, env]))).not.toMatch(
      /value-42|author's/,
    );
  });

  test("cancelling ends the script, and after_script still runs", async () => {
    const { running } = inContainer({ script: ["echo waiting; sleep 300"] }, { image: "alpine" });
    const done = running.run();
    await until(() => running.log.includes("waiting"));
    running.child.kill("SIGTERM");
    expect((await done).statuses).toMatchObject({ build_script: FAILED, after_script: 0 });
  });

  test.each([
    ["--privileged", "is not an image's name"],
    ["dir:/var/x", "is not an image's name"],
    ["oci:x", "is not an image's name"],
    ["", "names no image"],
    ["absent", "manifest unknown"],
  ])("the image %j fails the job and leaves no container", async (name, cause) => {
    const { running, containers } = inContainer({ image: { name }, services: [{ name: "db" }] });
    expect(await running.run()).toMatchObject({
      statuses: { prepare: FAILED },
      log: expect.stringContaining(cause),
    });
    expect([containers(), host.audit().at(-1).verdict]).toEqual([[], "deny"]);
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
