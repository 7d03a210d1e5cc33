import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { SignJWT } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { grantClaims } from "../../src/stores/vault/grant";
import {
  APP,
  expectAdmitted,
  expectStopped,
  Host,
  inEnvironment,
  relay,
  runScript,
  startVault,
} from "../support";
import { load } from "../support/policy";

const ADMIN = { env: { VAULT_TOKEN: "root" } };
const SECRETS = [
  ...["acme/app", "acme/web", "Acme/MyApp", "Acme/Big", "other/app"].flatMap((name) => [
    `secret/repos/${name}/npm`,
    `secret/repos/${name}/db`,
  ]),
  ...["secret/envs/production", "secret/envs/staging", "secret/branches/refs/heads/main/a", "secret/shared"],
  "secret/repos/acme/team/app/npm",
];
let vault;
let pools = 0;

beforeAll(async () => {
  vault = await startVault();
  for (const path of SECRETS) await vault.put(path, { key: `value of ${path}` });
  await vault.write("sys/mounts/Teams/Legacy", { type: "kv", options: { version: "1" } });
  await vault.write("Teams/Legacy/NPM", { key: "legacy-value" });
  await vault.write("sys/mounts/pki", { type: "pki" });
  await vault.write("pki/root/generate/internal", { common_name: "root", key_type: "ec", ttl: "48h" });
  await vault.write("pki/roles/web", {
    allow_any_name: true,
    key_type: "ec",
    ttl: "8h",
    generate_lease: true,
  });
});

async function poolWith(policy) {
  const pool = `pool${++pools}`;
  const host = await vault.host({ ...policy, pool, vault: { grants: "rules" } });
  const edit = (next) => host.use({ ...next, pool, vault: { grants: "rules", ...next.vault } });
  const setup = (...words) => host.cli(["vault", "setup", ...words], ADMIN);
  const roles = async () => (await vault.call("GET", `auth/jobguard-${pool}/role?list=true`)).data.keys;
  /** A login by someone who has the pool's key, and claims whatever they like. */
  const forge = async (role, claims) => {
    const key = createPrivateKey(readFileSync(join(host.folder, "runner.key")));
    const jwt = await new SignJWT({
      iss: "jobguard",
      aud: "vault",
      pool,
      scope: crypto.randomUUID(),
      ...claims,
    })
      .setProtectedHeader({ alg: "ES256" })
      .setExpirationTime("1m")
      .sign(key);
    return (await vault.call("POST", `auth/jobguard-${pool}/login`, { role, jwt })).auth?.client_token;
  };
  return Object.assign(host, { pool, edit, setup, roles, forge });
}

async function readableWith(token) {
  const read = (path) => vault.call("GET", path.replace("/", "/data/"), undefined, token ?? "none");
  const answers = await Promise.all(SECRETS.map(read));
  return SECRETS.filter((_, index) => answers[index].status === 200);
}

const NPM = { NPM: "secret/repos/${repository}/npm#key" };

test("a rule reads its paths on any mount and engine, with no token to revoke where it only reads KV", async () => {
  const front = await relay(vault.address);
  const certificate = { vault: "pki/issue/web", post: { common_name: "ci.example.com" }, key: "private_key" };
  const allow = [
    { ...APP, name: "Issue TLS", workflow: "tls.yml", secrets: { TLS: certificate } },
    { ...APP, name: "kv", secrets: { ...NPM, OLD: "Teams/Legacy/NPM#key" } },
    { repository: "acme/plain" },
  ];
  const host = await poolWith({ allow });
  expect(await host.roles()).toEqual([
    "guard",
    expect.stringMatching(/^rule-issue-tls-[0-9a-f]{8}$/),
    "rule-kv",
  ]);
  host.edit({ allow, vault: { address: front.address } });
  expectAdmitted(await host.run(), { NPM: "value of secret/repos/acme/app/npm", OLD: "legacy-value" });
  expect(front.requests.filter(({ url }) => url.includes("revoke"))).toEqual([]);
  expect(front.requests.at(-1).headers["x-vault-token"]).toMatch(/^(?:hv)?b\./);

  expectAdmitted(await host.run({ workflow: "tls.yml" }), { TLS: expect.stringContaining("PRIVATE KEY") });
  const token = front.requests.at(-1).headers["x-vault-token"];
  const issue = async (fields) => (await vault.call("POST", "pki/issue/web", fields, token)).status;
  const own = { common_name: "ci.example.com" };
  expect([
    await issue(own),
    await issue({ common_name: "bank.example.com" }),
    await issue({ ...own, alt_names: "x" }),
  ]).toEqual([200, 403, 403]);
  expect(await readableWith(token)).toEqual([]);
});

test("a job's token reads its own paths only, also beside other jobs of its rule", async () => {
  const secrets = { ...NPM, STAGE: "secret/envs/${environment}#key", REF: "secret/branches/${ref}/a#key" };
  const host = await poolWith({
    secrets: { SHARED: "secret/shared#key" },
    allow: [{ name: "all", repository: "acme/*", export_token: true, secrets }],
  });
  const jobs = [
    ["acme/app", "production"],
    ["acme/web", "staging"],
    ["Acme/MyApp", "staging"],
  ];
  const results = await Promise.all(
    jobs.map(([repository, name]) => host.run({ repository, workerLog: inEnvironment(name) })),
  );
  for (const [index, [repository, name]] of jobs.entries()) {
    expect(await readableWith(results[index].variables.VAULT_TOKEN)).toEqual([
      ...[
        `secret/repos/${repository}/npm`,
        `secret/envs/${name}`,
        "secret/branches/refs/heads/main/a",
        "secret/shared",
      ],
    ]);
  }
  expect((await host.setup()).stdout).toMatch(
    /Rule "all": the pool's key can read its paths for any environment/,
  );
});

test("whoever has the pool's key can read only what the policy names", async () => {
  const wide = { name: "wide", repository: "other/*", secrets: NPM };
  const host = await poolWith({
    allow: [{ ...APP, secrets: { DB: "secret/repos/${repository}/db#key" } }, wide],
  });
  const honest = { rule: "app", repository: "acme/app", repository_owner: "acme", repository_name: "app" };
  expect(await readableWith(await host.forge("rule-app", honest))).toEqual(["secret/repos/acme/app/db"]);
  for (const lie of [
    { repository_name: "web" },
    { repository_owner: "other" },
    { repository: "acme/web" },
    { rule: "wide" },
    { pool: "x" },
  ])
    expect(await host.forge("rule-app", { ...honest, ...lie }), JSON.stringify(lie)).toBeUndefined();
  expect(await host.forge("build", { ...honest, tier: "build" })).toBeUndefined();
  expect(await readableWith(await host.forge("guard", { tier: "guard" }))).toEqual([]);

  // A second login as the same entity, through the wider role, must not lend its claims to the first token.
  const narrow = await host.forge("rule-app", { ...honest, scope: "shared" });
  const other = { rule: "wide", repository: "other/app", repository_owner: "other", repository_name: "app" };
  expect(await host.forge("rule-wide", { ...other, scope: "shared" })).toBeDefined();
  expect(await readableWith(narrow)).toEqual([]);
});

test("a repository is read in the case that it has, whatever the rule's", async () => {
  const host = await poolWith({
    allow: [
      { name: "any", repository: ["acme/myapp", "acme/big", "acme/latecomer"], secrets: NPM },
      { name: "fixed", repository: "ACME/web", secrets: { OLD: "Teams/Legacy/NPM#key" } },
    ],
  });
  for (const repository of ["Acme/MyApp", "Acme/Big"])
    expectAdmitted(await host.run({ repository }), { NPM: `value of secret/repos/${repository}/npm` });
  expectAdmitted(await host.run({ repository: "aCme/wEb" }), { OLD: "legacy-value" });
  await vault.put("secret/repos/acme/LateComer/npm", { key: "late-value" });
  expectStopped(
    await host.run({ repository: "acme/LateComer" }),
    /must run `jobguard vault setup`.*acme\/LateComer/,
  );
  await host.setup();
  expectAdmitted(await host.run({ repository: "acme/LateComer" }), { NPM: "late-value" });
});

test("on GitLab, a project in a nested group reads its own folder and not its namesake's", async () => {
  const policy = {
    gitlab: { executor: "podman" },
    allow: [{ name: "all", repository: "acme/**", secrets: NPM }],
  };
  const host = await poolWith(policy);
  const settings = load(policy);
  for (const repository of ["acme/app", "acme/team/app"]) {
    const claims = grantClaims(settings, settings.allow[0], { repository }, { rule: "all" });
    expect(await readableWith(await host.forge("rule-all", claims))).toEqual([
      `secret/repos/${repository}/npm`,
    ]);
  }
});

test("a rule named a-extra lends nothing to rule a", async () => {
  const extra = { name: "app-extra", repository: "acme/web", secrets: { A: "secret/shared#key" } };
  const host = await poolWith({ allow: [{ ...APP, export_token: true }, extra] });
  expect(await readableWith((await host.run()).variables.VAULT_TOKEN)).toEqual([]);
  expectAdmitted(await host.run({ repository: "acme/web" }), { A: "value of secret/shared" });
});

test.each([
  [{ repository: ["acme/app", "sandbox/*"], secrets: NPM }, "Write a rule for each owner"],
  [
    { ref: ["refs/heads/main", "refs/tags/v*"], secrets: { A: "secret/branches/${ref}/a#key" } },
    "for each kind of ref",
  ],
  [{ repository: "acme/*", repository_id: 1001, secrets: NPM }, "cannot tie a name to an id"],
  [{ run_key: true }, "the run keys of every repository"],
])("set-up says where Vault is wider than %j", async (rule, note) => {
  expect((await (await poolWith({ allow: [{ ...APP, ...rule }] })).setup("--dry-run")).stdout).toContain(
    note,
  );
});

test.each([
  ["acme/**", false],
  ["acme/**/team/app", true],
])("on GitLab, whether the segments of %s can be mixed up is %s", async (repository, isMixed) => {
  const gitlab = { executor: "shell", user: "nobody" };
  const host = await poolWith({ gitlab, allow: [{ name: "app", repository, secrets: NPM }] });
  expect((await host.setup()).stdout.includes("put together from the parts")).toBe(isMixed);
});

test("a POST's field that limits it cannot be left out", async () => {
  const post = { common_name: "ci.example.com", ttl: "1h" };
  const host = await poolWith({
    allow: [{ ...APP, export_token: true, secrets: { A: { vault: "pki/issue/web", post } } }],
  });
  const token = (await host.run()).variables.VAULT_TOKEN;
  const statusOf = async (fields) => (await vault.call("POST", "pki/issue/web", fields, token)).status;
  expect([await statusOf(post), await statusOf({ common_name: post.common_name })]).toEqual([200, 403]);
});

test("a mount's name can hold a fact", async () => {
  await vault.write("sys/mounts/kv-production", { type: "kv", options: { version: "1" } });
  await vault.write("kv-production/app", { key: "in-production" });
  const host = await poolWith({
    allow: [{ ...APP, environment: "production", secrets: { A: "kv-${environment}/app#key" } }],
  });
  expectAdmitted(await host.run({ workerLog: inEnvironment("production") }), { A: "in-production" });
});

test("each origin's included document counts, and a slip in its path changes nothing", async () => {
  await vault.put("secret/by-origin/internal", {
    policy: JSON.stringify({ version: 1, allow: [{ ...APP, secrets: NPM }] }),
  });
  const include = { vault: "secret/by-origin/${origin}" };
  const host = await poolWith({ include });
  host.edit({ include: { vault: "secret/by-orign/${origin}" } });
  expect(await host.setup()).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("nothing was changed"),
  });
  host.edit({ include });
  expectAdmitted(await host.run(), { NPM: "value of secret/repos/acme/app/npm" });
});

describe("after an edit", () => {
  const first = { ...APP, name: "first", secrets: NPM };
  const second = { name: "second", repository: "acme/web", secrets: NPM };

  test.each([
    ["a new rule", [{ ...first, name: "renamed" }]],
    ["a new path", [{ ...first, secrets: { DB: "secret/repos/acme/app/db#key" } }]],
    ["a new mount", [{ ...first, secrets: { OLD: "Teams/Legacy/NPM#key" } }]],
    ["a token for the job", [{ ...first, export_token: true }]],
  ])("a job with %s is told that the admin must run set-up, which mends it", async (_, allow) => {
    const host = await poolWith({ allow: [first] });
    host.edit({ allow });
    expectStopped(await host.run(), "admin must run `jobguard vault setup`");
    await host.setup();
    expectAdmitted(await host.run());
  });

  test("--dry-run shows the difference and changes nothing, and set-up removes what a deleted rule had", async () => {
    const host = await poolWith({ allow: [first, second] });
    const mount = `jobguard-${host.pool}`;
    await vault.write(`auth/${mount}/role/rule-by-hand`, {
      role_type: "jwt",
      user_claim: "sub",
      bound_subject: "x",
    });
    expect((await host.setup("--dry-run")).stdout).toBe("Nothing to change.\n");
    host.edit({ allow: [{ ...first, secrets: { ...NPM, SHARED: "secret/shared#key" } }] });
    expect((await host.setup("--dry-run")).stdout).toBe(`would update sys/policies/acl/${mount}-rule-first
  + path "secret/data/shared" { capabilities = ["read"] }
would remove sys/policies/acl/${mount}-rule-second
  - # jobguard 1: pool ${host.pool} at auth/${mount}
  - path "secret/data/repos/{{repository_owner}}/{{repository_name}}/npm" { capabilities = ["read"] }
  - path "auth/token/lookup-self" { capabilities = ["read"] }
would remove auth/${mount}/role/rule-second
`);
    expect((await host.setup("--no-remove")).stdout).toContain("can still use the roles rule-second");
    expect(await host.roles()).toContain("rule-second");
    expect((await runScript((await host.setup("--print")).stdout, vault)).status).toBe(0);
    expect(await host.roles()).toEqual(["guard", "rule-by-hand", "rule-first"]);
    expect((await vault.call("GET", `sys/policies/acl/${mount}-rule-second`)).status).toBe(404);
    expect((await host.setup("--dry-run")).stdout).toBe("Nothing to change.\n");
  });

  test("a pool that moves from tiers to rules loses the tiers", async () => {
    const host = await vault.host({ pool: "moving", allow: [first] });
    host.use({ pool: "moving", allow: [first], vault: { grants: "rules" } });
    expect((await host.cli(["vault", "setup"], ADMIN)).stdout).toContain(
      "removed auth/jobguard-moving/role/build",
    );
    expect((await vault.call("GET", "auth/jobguard-moving/role?list=true")).data.keys).toEqual([
      "guard",
      "rule-first",
    ]);
    expectAdmitted(await host.run());
  });
});

test("rules from a file and from Vault count, and approval needs no grant of the rule's", async () => {
  const host = await poolWith({ include: { vault: "secret/fleet/rules" } });
  const document = (rule) => JSON.stringify({ version: 1, allow: [{ ...rule, secrets: NPM }] });
  await vault.put("secret/fleet/rules", { policy: document({ ...APP, require: { approval: true } }) });
  host.write("more.json", document({ name: "web", repository: "acme/web" }));
  host.edit({ include: ["more.json", { vault: "secret/fleet/rules" }] });
  await host.setup();
  expectAdmitted(await host.run({ repository: "acme/web" }));
  const job = host.start();
  const [, code] = await job.logged(/jobguard approve (\S+)/);
  await host.cli(["approve", code], ADMIN);
  expectAdmitted(await job.done, { NPM: "value of secret/repos/acme/app/npm" });
  expect((await host.cli(["doctor", "--runner-dir", host.runner])).stdout).toContain(
    "Vault accepts the login",
  );
});

test.each([
  [{ repository: ["acme/app", "other/web"] }, "Write a rule for each owner"],
  [{ repository: ["acme/*", "!acme/web"] }, "Vault knows no exceptions"],
  [{ repository: undefined, repository_id: 1001 }, "for any repository, since the rule names none"],
  [{}, "can read every key and version"],
  [{ secrets: { A: "nowhere/a#b" } }, "no mount was found for A"],
  [
    { secrets: { A: { vault: "pki/issue/web", post: { common_name: "${repository_name}" } } } },
    "cannot hold common_name of A",
  ],
])("where Vault cannot be as narrow as %j, set-up says so", async (rule, note) => {
  const host = await poolWith({ allow: [{ ...APP, secrets: NPM, ...rule }] });
  expect((await host.setup()).stdout).toContain(note);
});

test.each([
  [[{ repository: "acme/app", secrets: NPM }], "it then needs a name"],
  [
    [
      { ...APP, secrets: NPM },
      { ...APP, repository: "acme/web", secrets: NPM },
    ],
    "would share a grant",
  ],
  [[{ ...APP, secrets: { A: "secret/*#key" } }], "Vault would read it as a pattern"],
  [[{ ...APP, secrets: { A: "secret/+/a#key" } }], "Vault would read it as a pattern"],
])("set-up writes nothing for %j", async (allow, cause) => {
  const host = new Host({ pool: "unfit", vault: { address: vault.address, grants: "rules" }, allow });
  await host.cli(["keygen"]);
  expect(await host.cli(["vault", "setup"], ADMIN)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(cause),
  });
  expect((await vault.call("GET", "sys/auth")).data).not.toHaveProperty("jobguard-unfit/");
});
