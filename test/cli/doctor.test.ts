import { chmodSync, mkdirSync, readFileSync, rmSync, truncateSync, utimesSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { APP, certificate, exec, freePort, jobguard, relay, scratch, serve, startVault } from "../support";

// A user who owns nothing here. The key is then either open to others or closed to that user.
const USER = "54321";
const policy = { allow: [APP], audit: undefined };
let vault;
beforeAll(async () => {
  vault = await startVault();
});

async function examine(change = (_host) => {}) {
  const host = await vault.host(policy);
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
  [(host) => host.setPolicy("version: 1\nalow: 1"), /unknown key "alow"/],
  [
    (host) => chmodSync(at(host, "opt/hook/dist/job-started.js"), 0o666),
    /can change the hook through .*job-started.js => chown/,
  ],
  [(host) => chmodSync(host.policyFile, 0o666), /can change the policy/],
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
    expect(failed(findings)).toEqual(["env", "files"]);
    if (process.getuid() !== 0) return;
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
