import { chmodSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { decodeJwt } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, forward, freePort, HOOK, Host, relay, until } from "../support";
import { Attempt, jobResponse, openFolder } from "../support/gitlab.mjs";
import { GIVEN, KEY, RULE, SIGN, startPool } from "./transit";

const of = (name, more) => ({ ...RULE, name, workflow: `${name}.yml`, ...more });
const allow = [
  of("both", { run_key: true, export_token: true }),
  of("approved", { require: { approval: true } }),
  of("missing", { secrets: { KEY: "secret/missing#key" } }),
  { ...APP, name: "plain", workflow: "plain.yml" },
  RULE,
];
const HOOKED = { ACTIONS_RUNNER_HOOK_JOB_STARTED: `${HOOK}/job-started.sh` };
const BOTH = { workflow: "both.yml" };
let vault, host, use, admin, approle, signers;

beforeAll(async () => {
  ({ vault, host, use, admin, approle, signers } = await startPool(allow));
});

/** Has the host use a new role with these settings, through a relay. */
async function through(role = {}, intercept?, policy = {}) {
  const [front, auth] = [await relay(vault.address, intercept), await approle(role)];
  use(auth, { ...policy, vault: { address: front.address } });
  const to = (part) => front.requests.filter(({ url }) => url.includes(part));
  return { to, auth, requests: front.requests, logins: () => to("approle/login").length };
}

test("one login signs the guard's JWT and the rule's, and its token reaches nothing of the job's", async () => {
  const { to, logins } = await through({ secret_id_num_uses: 1, token_no_default_policy: true });
  const look = 'env; find "$RUNNER_TEMP" "$(dirname "$GITHUB_ENV")" -type f -exec cat {} +';
  const env = { JOBGUARD_NEXT_JOB_STARTED: host.write("kept.sh", look) };
  const result = await host.run({ ...BOTH, env, steps: [{ name: "look", run: look }] });
  expectAdmitted(result);
  expect([result.variables.KEY, result.commands, logins(), await signers()]).toEqual([GIVEN.KEY, [], 1, 0]);
  const jwts = to("jobguard-builders/login").map(({ body }) => JSON.parse(body));
  expect(jwts.map(({ role }) => role).sort()).toEqual(["guard", "rule-both"]);
  const claims = decodeJwt(jwts.find(({ role }) => role === "rule-both").jwt);
  expect(claims).toMatchObject({ iss: "jobguard", aud: "vault", pool: "builders", rule: "both" });
  expect(claims.exp - claims.iat).toBe(90);
  const token = to("/sign/")[0].headers["x-vault-token"];
  expect(result.raw).toContain(result.variables.VAULT_TOKEN);
  expect(JSON.stringify([result, host.audit()])).not.toContain(token);
  const signing = ["POST", KEY.replace("keys", "sign"), { input: "AA==" }, result.variables.VAULT_TOKEN];
  expect((await vault.call(...signing)).status).toBe(403);
});

test("a job that is refused, or needs no secret, does not log in. consume_key takes the credential all the same", async () => {
  for (const job of [{ repository: "acme/other" }, { workflow: "plain.yml" }]) {
    const { requests, auth } = await through({}, undefined, { consume_key: true });
    expect((await host.run(job)).stopped).toBe("repository" in job);
    expect([requests, existsSync(auth.key)]).toEqual([[], false]);
  }
  const { auth } = await through({}, undefined, { consume_key: true, timeout: "soon" });
  expectStopped(await host.run(), "timeout");
  expect(existsSync(auth.key)).toBe(false);
  const misplaced = await approle();
  use({ ...misplaced, consume_key: true }, { mode: "audit" });
  expect([(await host.run()).stopped, existsSync(misplaced.key)]).toEqual([false, false]);
  const steps = [
    { name: "look", run: `test ! -e ${(await through({}, undefined, { consume_key: true })).auth.key}` },
  ];
  expect(await host.run({ steps })).toMatchObject({ variables: GIVEN, statuses: { look: 0 } });
  expectStopped(await host.run(), "no such file");
});

describe("the host's token", () => {
  test.each([
    ["a secret is missing", { workflow: "missing.yml" }, "does not exist"],
    ["a kept hook objects", { env: { JOBGUARD_NEXT_JOB_STARTED: "/nonexistent.sh" } }, "kept hook"],
  ])("is revoked when %s", async (_, job, cause) => {
    const { logins } = await through();
    expectStopped(await host.run(job), cause);
    expect([logins(), await signers()]).toEqual([1, 0]);
  });

  test("is revoked when a signal comes before the login's answer", async () => {
    const { to } = await through({}, async (request) => {
      if (!request.url.includes("approle/login")) return;
      const answer = await forward(vault.address, request);
      process.kill(job.result.hookPid, "SIGTERM");
      await job.logged(/refused this job/);
      return answer;
    });
    const job = host.start({ hook: `${HOOK}/dist/job-started.js` });
    expect((await job.done).ran).toEqual([]);
    expect([to("/sign/").length, to("revoke-self").length, await signers()]).toEqual([0, 1, 0]);
  });

  test.each([
    [{ token_num_uses: 3 }, 1],
    [{ token_num_uses: 2 }, 1],
    [{ token_num_uses: 1 }, 2],
  ])("with %j serves two signatures in %i logins, and no warning", async (role, count) => {
    const { logins } = await through(role);
    const result = await host.run(BOTH);
    expectAdmitted(result);
    expect([result.commands, logins()]).toEqual([[], count]);
    await until(async () => (await signers()) === 0);
  });

  test("is said to be left if it is a batch token, or if Vault will not revoke it", async () => {
    await through({ token_type: "batch" });
    const batch = await host.run();
    expectAdmitted(batch, GIVEN);
    expect(batch.log).toMatch(/left to expire: it is the host's own, and Vault cannot revoke a batch token/);
    let held;
    await through({}, ({ url, headers }) => {
      if (url.includes("/sign/")) held = headers["x-vault-token"];
      if (url.includes("revoke-self") && headers["x-vault-token"] === held)
        return [400, { errors: [`not ${held}`] }];
    });
    const { raw } = await host.run();
    expect(raw).toContain("the host's own, and cannot revoke the Vault token: Vault answered 400: not ***");
    await vault.write("auth/token/revoke", { token: held });
  });

  async function approvedOnce(isLate) {
    const job = host.start({ workflow: "approved.yml" });
    const [, code] = await job.logged(/jobguard approve (\S+)/);
    await until(isLate);
    await admin("approve", code);
    return job.done;
  }

  test("is renewed while a job waits for approval, so that one use of a secret id is enough", async () => {
    const { to, logins } = await through({ secret_id_num_uses: 1, token_ttl: 4 });
    expectAdmitted(await approvedOnce(() => to("renew-self").length >= 2), GIVEN);
    expect([logins(), await signers()]).toEqual([1, 0]);
  });

  test("is replaced if someone revokes it during that wait", async () => {
    const { to, logins } = await through();
    const revoked = () =>
      vault.write("auth/token/revoke", { token: to("/sign/")[0].headers["x-vault-token"] }).then(() => true);
    const result = await approvedOnce(revoked);
    expectAdmitted(result, GIVEN);
    expect(result.log).not.toContain("left to expire");
    expect([logins(), await signers()]).toEqual([2, 0]);
  });

  test("is replaced if it cannot outlast that wait", async () => {
    const { logins } = await through({ token_ttl: 2, token_no_default_policy: true });
    const result = await approvedOnce(async () => (await signers()) === 0);
    expectAdmitted(result, GIVEN);
    expect(result.log).not.toContain("left to expire");
    expect([logins(), await signers()]).toEqual([2, 0]);
  });
});

test("doctor tries the login, and says where a step could use the host's identity", async () => {
  const doctor = async (env?) => {
    const { findings } = JSON.parse(
      (await host.cli(["doctor", "--json"], { env: { ...HOOKED, ...env } })).stdout,
    );
    const lines = findings.filter(({ check }) => ["host", "login", "rule"].includes(check));
    return lines.map(({ status, message, fix = "" }) => `${status} ${message} ${fix}`).join("\n");
  };
  const { auth, logins } = await through({}, undefined, { allow: [RULE] });
  expect(await doctor()).toMatch(
    new RegExp(
      `^warn .*sign for any rule: it can read ${auth.key}[^]*ok Vault accepts the login[^]*ok Vault serves`,
    ),
  );
  expect([logins(), await signers()]).toEqual([1, 0]);
  await through({ token_policies: "default" }, undefined, { consume_key: true });
  expect(await doctor()).toMatch(new RegExp(`^ok the hook deletes[^]*fail the host cannot sign.*${SIGN}`));

  // With Vault out of reach no login is tried, and so nobody is asked for credentials.
  const nowhere = { vault: { address: `http://127.0.0.1:${await freePort()}` } };
  const env = { AWS_EC2_METADATA_DISABLED: "true" };
  use({ method: "aws" }, nowhere);
  expect(await doctor(env)).toMatch(/^warn .*it can ask the metadata service/);
  expect(await doctor({ ...env, AWS_ACCESS_KEY_ID: "a", AWS_SECRET_ACCESS_KEY: "b" })).toMatch(
    /^warn .*AWS_SECRET_ACCESS_KEY/,
  );
  use({ method: "kubernetes", role: "builders" }, nowhere);
  expect(await doctor()).toMatch(/^warn .*it can read the pod's usual token/);
});

test("check --vault reads the hosts' role, and check warns of what gives jobs the host's", async () => {
  const check = async (auth, more = {}, words = ["--vault"]) => {
    use(auth, { allow: [RULE], ...more });
    const { status, text } = await host.cli(["check", ...words], { env: { VAULT_TOKEN: "root" } });
    return `${status} ${text}`;
  };
  const auth = await approle();
  expect(await check(auth)).toMatch(/^0 [^]*0 errors, 0 warnings/);
  expect(await check(await approle({ token_policies: "default", token_type: "batch" }))).toMatch(
    new RegExp(`lacks the Vault policy ${SIGN}[^]*batch tokens`),
  );
  expect(await check(await approle({ token_policies: [SIGN, "default", "deploy"] }))).toMatch(
    /also has deploy, which no rule limits[^]*0 errors, 1 warning/,
  );
  expect(await check(auth, { pool: "unmade" })).toMatch(/^1 [^]*no Transit key for this pool/);
  expect(await check({ ...auth, role_id: "other" })).toMatch(/^1 [^]*has the hosts' role_id/);
  expect(await check({ method: "cert" })).toMatch(/^1 (?=[^]*no login mount cert)[^]*needs an https/);
  expect(await check({ method: "aws" }, { allow: [{ ...APP, export_aws: true }] }, [])).toContain(
    "export_aws gives jobs the host's own role",
  );
});

test("a job with another login loads none of this code", async () => {
  const loaded = async (auth) => {
    const own = new Host({
      pool: "builders",
      allow: [RULE],
      vault: { address: vault.address, grants: "rules", auth },
    });
    const seen = join(own.folder, "seen");
    own.preload(`const fs = require("fs"), read = fs.readFileSync;
      fs.readFileSync = (...all) => { const text = read(...all); fs.appendFileSync("${seen}", text); return text; };`);
    await own.run();
    return ["client_token", "marshaling_algorithm", "GetCallerIdentity"].map((word) =>
      readFileSync(seen).includes(word),
    );
  };
  expect(await loaded({ method: "transit", host: await approle() })).toEqual([true, true, false]);
  expect(await loaded({})).toEqual([true, false, false]);
});

test("a role that may not sign, and a secret id that is used up, are named with their own fix", async () => {
  await through({ token_policies: "default", secret_id_num_uses: 1 });
  expectStopped(
    await host.run(),
    new RegExp(`cannot sign[^]*403[^]*Give the hosts' role the Vault policy ${SIGN}`),
  );
  expectStopped(await host.run(), /host's login failed[^]*neither expired nor used up/);
});

describe("a rotation", () => {
  const CONFIG = "auth/jobguard-builders/config";
  const rotateKey = () => vault.write(`${KEY}/rotate`);
  async function trustLatest() {
    const [{ data: key }, { data: config }] = [await vault.call("GET", KEY), await vault.call("GET", CONFIG)];
    await vault.write(CONFIG, {
      ...config,
      jwt_validation_pubkeys: [key.keys[key.latest_version].public_key],
    });
  }
  const versions = (to) =>
    to("/sign/").map(({ body }) => (JSON.parse(body).key_version ? "earlier" : "latest"));

  test("that stopped halfway, even twice, refuses no job. A mount that trusts no such version says so", async () => {
    const { to, logins } = await through({ secret_id_num_uses: 3 });
    await rotateKey();
    expectAdmitted(await host.run(), GIVEN);
    expect([versions(to), logins()]).toEqual([["latest", "earlier"], 1]);
    const check = async () => (await host.cli(["check", "--vault"], { env: { VAULT_TOKEN: "root" } })).text;
    expect(await check()).toMatch(/warning: a rotation of the Transit key stopped halfway/);
    await rotateKey();
    expectAdmitted(await host.run(), GIVEN);
    await rotateKey();
    expectStopped(await host.run(), /no known key[^]*does not trust the pool's Transit key/);
    expect(await check()).toMatch(/error: jobguard-builders does not trust the pool's Transit key/);
    expect(await signers()).toBe(0);
    await admin("vault", "setup");
  });

  test("that takes a step between each signature and its login refuses no job", async () => {
    // Each login finds the mount trusting another version than the one that has just signed.
    const both = async () => void [await rotateKey(), await trustLatest()];
    const before = [async () => {}, trustLatest, both, async () => {}, both];
    const { to, logins } = await through({}, async ({ url }) => {
      if (url.includes("jobguard-builders/login")) await before.shift()?.();
    });
    await rotateKey();
    expectAdmitted(await host.run(), GIVEN);
    expect([before.length, to("/sign/").length, logins()]).toEqual([0, 7, 1]);
  });

  test("after another refuses none of the jobs that run meanwhile", async () => {
    use(await approle());
    let [rotations, jobs] = [0, 0];
    const busy = () => rotations < 4 || jobs < 6;
    const rotating = async () => {
      for (; busy(); rotations++) await admin("vault", "setup", "--rotate");
    };
    const running = async () => {
      for (; busy(); jobs++) expectAdmitted(await host.run(), GIVEN);
    };
    await Promise.all([rotating(), running(), running()]);
    expect(await signers()).toBe(0);
  });
});

test.runIf(process.getuid() === 0)(
  "on GitLab the stages get their secrets, and no stage the host's token",
  async () => {
    const folder = openFolder();
    const gitlab = {
      executor: "shell",
      user: "nobody",
      builds_dir: join(folder, "b"),
      cache_dir: join(folder, "c"),
    };
    const policy = { gitlab, allow: [{ ...RULE, name: "gitlab", export_token: true }] };
    const { to, auth, logins } = await through({ secret_id_num_uses: 1 }, undefined, policy);
    await admin("vault", "setup");
    chmodSync(host.folder, 0o755);
    const response = jobResponse({ script: [`[ "$KEY" = ${GIVEN.KEY} ] && echo exact`] });
    expect((await new Attempt(host, response).run()).log).toContain(`can read ${auth.key}`);
    chmodSync(auth.key, 0o600);
    const attempt = new Attempt(host, response);
    expect((await attempt.stage("prepare")).status, attempt.log).toBe(0);
    const kept = readdirSync(attempt.folder).map((name) => readFileSync(join(attempt.folder, name), "utf8"));
    expect(kept.join() + attempt.log).not.toContain(to("/sign/")[0].headers["x-vault-token"]);
    expect([logins(), await signers()]).toEqual([1, 0]);
    await attempt.script("prepare_script");
    await attempt.script("build_script", response.steps[0].script);
    await attempt.stage("cleanup");
    expect([attempt.log, logins(), to("revoke-self").length]).toEqual([
      expect.stringContaining("exact"),
      1,
      2,
    ]);
  },
);
