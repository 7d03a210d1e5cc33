import {
  chmodSync,
  chownSync,
  mkdirSync,
  readFileSync,
  rmSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { APP, certificate, exec, freePort, jobguard, relay, scratch, serve, startVault } from "../support";

// A user who owns nothing here but the key. Only root can give it that, and can try a job as that user.
const USER = "54321";
const isRoot = process.getuid() === 0;
const policy = { allow: [APP], audit: undefined };
let vault;
beforeAll(async () => {
  vault = await startVault();
});

async function examine(change = (_host) => {}, given = policy) {
  const host = await vault.host(given);
  if (isRoot) chownSync(join(host.folder, "runner.key"), Number(USER), Number(USER));
  chmodSync(host.folder, 0o755);
  await host.cli(["install", "--runner-dir", host.runner, "--prefix", join(host.folder, "opt")]);
  await change(host);
  const { stdout, status } = await host.cli(
    ["doctor", "--runner-dir", host.runner, "--user", USER, "--json"],
    { env: { VAULT_ADDR: vault.address } },
  );
  const { findings } = JSON.parse(stdout);
  const wrong = findings.filter(
    ({ fix, message }) => fix && !message.includes("runner.key cannot be read by"),
  );
  return {
    host,
    stdout,
    status,
    findings,
    wrong: wrong.map(({ message, fix }) => `${message} => ${fix}`).join("\n"),
  };
}

test("a sound host passes, and the trial login shows its claims", async () => {
  const { host, wrong, findings } = await examine();
  expect(wrong).toBe("");
  expect(findings.map(({ message }) => message).join("\n")).toMatch(
    /unsealed[^]*"repository":"jobguard\/doctor"[^]*Vault accepts the login/,
  );
  host.setPolicy(policy);
  expect((await host.cli(["doctor", "--runner-dir", host.runner, "--user", USER])).status).toBe(0);
});

const at = (host, name) => join(host.folder, name);
const editEnv = (edit) => (host) =>
  host.write("runner/.env", edit(readFileSync(at(host, "runner/.env"), "utf8")));
const health = (body) => async (host) => {
  const front = await relay(vault.address, ({ url }) =>
    url.includes("health") ? [body.sealed ? 503 : 200, body] : undefined,
  );
  host.use({ ...policy, vault: { address: front.address } });
};

test.each([
  [editEnv(() => "A=b\n"), /JOB_STARTED is not set => jobguard install --runner-dir/],
  [editEnv((text) => text.replace(/STARTED=(.*)/, 'STARTED="$1"')), /strips no quote/],
  [
    (host) =>
      truncateSync(
        at(host, `opt/hook/dist/${readFileSync(at(host, "opt/hook/dist/current"), "utf8").trim()}/index.js`),
        100,
      ),
    /damaged/,
  ],
  [(host) => chmodSync(at(host, "opt/hook/dist"), 0o700), /cannot read dist/],
  [(host) => host.setPolicy("version: 1\nalow: 1"), /policy.yaml:2:1: unknown key =>/],
  [
    (host) => chmodSync(at(host, "opt/hook/dist/job-started.js"), 0o666),
    /can change the hook through .*job-started.js => chown/,
  ],
  [(host) => chmodSync(host.policyFile, 0o666), /the policy .* others can change it through/],
  [editEnv((text) => `${text}LD_LIBRARY_PATH=/opt/lib:\n`), /LD_LIBRARY_PATH can load a job's code/],
  [editEnv((text) => `${text}PATH=/nonexistent\n`), /PATH has no bash/],
  [(host) => mkdirSync(at(host, "runner/_work")), /cannot write .*_work/],
  [
    (host) =>
      editEnv((text) => `${text}JOBGUARD_NEXT_JOB_STARTED=${host.write("gate.sh", "", { mode: 0o600 })}\n`)(
        host,
      ),
    /kept hook .* closed to/,
  ],
  [(host) => chmodSync(host.runner, 0o777), /can change .*\.env through/],
  [(host) => host.use({ allow: [APP] }), /cannot write .*audit.jsonl/],
  [(host) => chmodSync(at(host, "runner.key"), 0o644), /has mode 644 => chmod 600/],
  [(host) => utimesSync(at(host, "runner.key"), 1e9, 1e9), /days old => # Rotate/],
  [
    (host) => host.setPolicy({ pool: "builders", audit: undefined, allow: [{ ...APP, export_token: true }] }),
    /Vault has no address/,
  ],
  [(host) => rmSync(at(host, "runner.key")), /jobguard keygen/],
  [
    async (host) => host.use({ ...policy, vault: { address: `http://127.0.0.1:${await freePort()}` } }),
    /connection was refused/,
  ],
  [
    async (host) =>
      host.use({ ...policy, vault: { address: (await serve(() => [200], certificate())).address } }),
    /TLS failed.* => # Check/,
  ],
  [health({ initialized: true, sealed: true }), /is sealed => # Unseal/],
  [health({ initialized: true, sealed: false, server_time_utc: 1e9 }), /differ by \d+ s => # Synchronise/],
  [
    (host) => host.use({ ...policy, vault: { auth: { audience: "other" } } }),
    /invalid audience.* => # Run `jobguard vault setup`/,
  ],
])("finding %#", async (change, finding) => {
  expect(await examine(change)).toMatchObject({ status: 1, wrong: expect.stringMatching(finding) });
});

test("each finding has a status, --strict fails on a warning, and one call checks several runners", async () => {
  const [{ host, findings }, other] = [await examine((each) => each.setPolicy(policy)), scratch()];
  const wanted = ({ fix, advice }) => (fix ? "fail" : advice ? "warn" : "ok");
  expect(findings.map(({ status }) => status)).toEqual(findings.map(wanted));
  const doctor = (...more) => host.cli(["doctor", "--runner-dir", host.runner, "--user", USER, ...more]);
  expect([(await doctor()).status, (await doctor("--strict")).status]).toEqual([0, 1]);
  const both = JSON.parse((await doctor("--runner-dir", other, "--json")).stdout);
  const failing = both.findings.filter(({ status }) => status === "fail").map(({ runner }) => runner);
  expect([both.ok, new Set(failing)]).toEqual([false, new Set([other])]);
});

test("a collector is sent a line, and one that is down or refuses it is a failure", async () => {
  let status = 200;
  const collector = await serve(() => [status, "Invalid token"]);
  const withCollector = async (url) =>
    (await examine((host) => host.use({ ...policy, audit: { url } }))).wrong;
  expect([await withCollector(collector.address), collector.requests.length]).toEqual(["", 1]);
  status = 403;
  expect(await withCollector(collector.address)).toMatch(/answered 403.*Invalid token/);
  expect(await withCollector(`http://127.0.0.1:${await freePort()}`)).toContain("connection was refused");
});

test.skipIf(!isRoot)("the trial has the runner's Node and variables, and not this shell's", async () => {
  const broken = (host) =>
    host.addNode(
      "node99",
      host.write("node", "#!/bin/sh\necho GLIBC_9 not found >&2; exit 1", { mode: 0o755 }),
    );
  expect(await examine(broken)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("GLIBC_9 not found"),
  });
  expect(
    (await examine(editEnv((text) => `${text}VAULT_NAMESPACE=absent\nVAULT_MAX_RETRIES=x\n`))).wrong,
  ).toContain("VAULT_MAX_RETRIES");
  expect((await examine(editEnv((text) => `${text}NODE_OPTIONS=--require ./project.js\n`))).wrong).toBe("");
});

describe("the rules that need Vault", () => {
  const CERTIFICATE = { vault: "pki/issue/web", post: { common_name: "a.example.com" }, key: "certificate" };
  const rules = {
    fixed: { repository: ["acme/app", "acme/web"], secrets: { A: "secret/doctor/a#token" } },
    filled: { repository: "acme/*", secrets: { B: "secret/doctor/${repository}/b#token" } },
    posting: { repository: "acme/pki", secrets: { C: CERTIFICATE } },
    dynamic: { repository: "acme/totp", secrets: { D: "totp/code/deploy#code" } },
    plain: { repository: "acme/plain" },
  };
  const policyWith = (changes = {}, more = {}) => ({
    audit: undefined,
    vault: { grants: "rules" },
    allow: Object.entries({ ...rules, ...changes }).map(([name, rule]) => ({ name, ...rule })),
    ...more,
  });
  const changed = (name, more) => policyWith({ [name]: { ...rules[name], ...more } });
  beforeAll(async () => {
    await vault.put("secret/doctor/a", { token: "value-of-a" });
    await vault.put("secret/doctor/other", { token: "value-of-other" });
    for (const type of ["pki", "totp"]) await vault.write(`sys/mounts/${type}`, { type });
  });

  test("are each tried, with nothing issued, written or left alive, and no value printed", async () => {
    const all = policyWith({
      asking: { repository: "acme/ask", run_key: true, export_token: true, require: { approval: true } },
    });
    const front = await relay(vault.address);
    const tokens = async () => (await vault.call("GET", "auth/token/accessors?list=true")).data.keys.length;
    const before = await tokens();
    const { wrong, stdout } = await examine(
      (host) => host.use({ ...all, vault: { ...all.vault, address: front.address } }),
      all,
    );
    expect([wrong, await tokens()]).toEqual(["", before]);
    expect(stdout).toContain("Vault serves each rule that needs it: 5 rules");
    expect(stdout).not.toContain("value-of");
    const asked = front.requests.map(({ method, url }) => `${method} ${url.slice(4)}`);
    expect(asked).toContain("GET secret/data/doctor/a");
    expect(asked.filter((each) => !/^\w+ (?:auth|sys)\/|^GET secret\/data\/doctor\//.test(each))).toEqual([]);
  });

  test.each([
    [
      "a new rule",
      policyWith({ fresh: { repository: "a/b", secrets: { A: "secret/doctor/a#token" } } }),
      /"fresh".*could not be found/,
    ],
    ["a new repository", changed("fixed", { repository: ["acme/app", "acme/new"] }), /"fixed".*claim/],
    ["a new path", changed("fixed", { secrets: { A: "secret/doctor/other#token" } }), /"fixed".*forbids/],
    [
      "a new path with a fact",
      changed("filled", { secrets: { B: "secret/doctor/${repository}/c#token" } }),
      /"filled".*forbids.*acme\/\*\/c/,
    ],
    [
      "a key that is not there",
      changed("fixed", { secrets: { A: "secret/doctor/a#absent" } }),
      /has no key "absent"/,
    ],
    [
      "another engine's path",
      changed("dynamic", { secrets: { D: "totp/code/other#code" } }),
      /forbids this job to read totp/,
    ],
    [
      "a POST's new value",
      changed("posting", { secrets: { C: { ...CERTIFICATE, post: { common_name: "b.example.com" } } } }),
      /send that common_name/,
    ],
    ["a token for the job", changed("fixed", { export_token: true }), /cannot last/],
    ["a run key", changed("plain", { run_key: true }), /"plain".*runs/],
    ["an approval", changed("plain", { require: { approval: true } }), /"plain".*approvals/],
    [
      "an include",
      policyWith({}, { include: [{ vault: "secret/doctor/rules" }] }),
      /every job is refused: cannot include/,
    ],
  ])("%s that set-up has not seen is a failure", async (_, edited, finding) => {
    expect(await examine((host) => host.use(edited), policyWith())).toMatchObject({
      status: 1,
      wrong: expect.stringMatching(finding),
    });
  });

  test("with tiers, a path outside the layout is a failure", async () => {
    await vault.put("secret/repos/acme/app/npm", { token: "value-of-npm" });
    const allow = [{ ...APP, secrets: { A: "secret/repos/acme/app/npm#token", B: "secret/doctor/a#token" } }];
    expect((await examine(undefined, { audit: undefined, allow })).wrong).toMatch(
      /^[^\n]*B: Vault forbids[^\n]*$/,
    );
  });
});

test("--image tells the hook's own files from a key, with the policy in the hook's folder", async () => {
  const root = scratch();
  await jobguard(["install", "--system", "--root", root, "--policy", "/opt/jobguard/policy.yaml"]);
  const doctor = () => jobguard(["doctor", "--image", "--root", root]);
  expect(await doctor()).toMatchObject({ status: 0 });
  writeFileSync(join(root, "opt/jobguard/hook/dist/old.js"), "-----BEGIN EC PRIVATE KEY-----");
  expect((await doctor()).stdout.match(/\S+(?= would be baked)/g)).toEqual([
    join(root, "opt/jobguard/hook/dist/old.js"),
  ]);
});

test.each([
  'JOBGUARD_POLICY="POLICY"',
  "export JOBGUARD_POLICY=POLICY",
  " VAULT_NAMESPACE = '' \nAWS_REGION = 'eu-west-1' ",
])(
  "the line %j, and an unreadable file that the policy names, have fixes that work as they are",
  async (line) => {
    const { host, findings } = await examine((host) => {
      editEnv((text) => `${text}${line.replace(/(?<==|")POLICY/, host.policyFile)}\n`)(host);
      host.write("a b/header", "x", { mode: 0o600 });
      chmodSync(at(host, "a b"), 0o700);
      host.use({ ...policy, vault: { headers: { A: { file: "a b/header" } } } });
    });
    const failed = (all) => all.filter(({ check, fix }) => fix && check !== "key").map(({ check }) => check);
    expect(failed(findings)).toEqual(["env", "files", ...(isRoot ? ["vault"] : [])]);
    if (!isRoot) return;
    const script = findings.flatMap(({ fix }) => fix ?? []).join("\n");
    expect(await exec("sh", ["-ec", script])).toMatchObject({ status: 0 });
    expect((await host.cli(["doctor", "--runner-dir", host.runner, "--user", USER])).status).toBe(0);
    expect(host.dotEnv().JOBGUARD_POLICY).toBe(host.policyFile);
  },
);

test.each([
  ["etc/jobguard/runner.key", "any"],
  ["etc/jobguard/old/backup.pem", "-----BEGIN EC PRIVATE KEY-----"],
  ["home/runner/.vault-token", "token-value"],
  ["etc/environment", "VAULT_TOKEN=token-value\n"],
  ["etc/jobguard/policy.yaml", "chat: { slack: 'https://hooks.example.com/token-value' }\n"],
])("--image fails on %s", async (name, content) => {
  const root = scratch();
  await jobguard(["install", "--system", "--root", root]);
  const doctor = () => jobguard(["doctor", "--image", "--root", root]);
  expect(await doctor()).toMatchObject({ status: 0 });
  mkdirSync(dirname(join(root, name)), { recursive: true });
  writeFileSync(join(root, name), content, { flag: "a" });
  const { status, text } = await doctor();
  expect([status, text.includes("would be baked into the image"), text.includes("token-value")]).toEqual([
    1,
    true,
    false,
  ]);
});
