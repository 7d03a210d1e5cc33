// Set-up changes only what is its pool's, and says exactly what it changed.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { release } from "../../scripts/tools.mjs";
import { APP, exec, expectAdmitted, FORK, isOpenBao, relay, startIssuer, startVault } from "../support";
import { newKey, poolOn, PUBLISH, setupToken, snapshot } from "../support/pools.mjs";

let vault;
const KEY = newKey();
beforeAll(async () => {
  vault = await startVault();
  await vault.put("secret/app/npm", { token: "an-npm-token" });
});

function pool(name, options?, server = vault) {
  const host = poolOn(server, name, options);
  host.write("runner.key", KEY.privatePem);
  return host;
}

const byRelease = (version, host, ...flags) =>
  exec(process.execPath, [join(release(version), "dist/jobguard.js"), "vault", "setup", ...flags], {
    env: { VAULT_TOKEN: "root", JOBGUARD_POLICY: host.policyFile },
  });

async function expectUntouched(host, cause, ...flags) {
  const before = await snapshot(vault);
  expect(await host.setup(...flags)).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining(cause),
  });
  expect(await snapshot(vault)).toEqual(before);
}

describe("a mount that someone else uses", () => {
  const THEIRS = { role_type: "jwt", user_claim: "sub", bound_audiences: ["theirs"] };
  let issuer;
  beforeAll(async () => (issuer = await startIssuer()));
  const ca = () => readFileSync(issuer.caFile, "utf8");
  const discovery = () => ({ oidc_discovery_url: issuer.address, oidc_discovery_ca_pem: ca() });

  test.each([
    ["jwks", () => ({ jwks_url: `${issuer.address}/keys`, jwks_ca_pem: ca() }), "jwks_url"],
    ["keys", () => ({ jwt_validation_pubkeys: [KEY.pem], bound_issuer: "gitlab" }), "takes tokens of gitlab"],
    ["bare", () => ({ jwt_validation_pubkeys: [KEY.pem] }), "takes tokens of any issuer"],
    ["unfinished", undefined, "with the role theirs"],
    ["github", discovery, "with the role theirs", "oidc"],
  ])("%s is left as it is", async (mount, config, cause, method = "runner-key") => {
    await vault.write(`sys/auth/${mount}`, { type: "jwt" });
    if (config) await vault.write(`auth/${mount}/config`, config());
    await vault.write(`auth/${mount}/role/theirs`, THEIRS);
    await expectUntouched(pool("guest", { auth: { mount, method }, grants: "tiers" }), cause);
  });

  test("so is one of another type, but an empty one is taken", async () => {
    await vault.write("sys/auth/apps", { type: "approle" });
    await expectUntouched(pool("guest", { auth: { mount: "apps" } }), "of the type approle");
    await vault.write("sys/auth/prepared", { type: "jwt" });
    const host = pool("guest", { auth: { mount: "prepared" } });
    expect(await host.setup()).toMatchObject({ status: 0 });
    expectAdmitted(await host.run(), { NPM: "an-npm-token" });
  });
});

describe.each([
  ["this build", "new", (host) => host.setup()],
  ["0.2.0", "old", (host) => byRelease("0.2.0", host)],
])("beside a pool that %s set up", (_, age, setUp) => {
  const guardRule = { allow: [{ ...PUBLISH, name: "guard" }] };
  test.each([
    ["on its mount", [`${age}1`], [`${age}2`, { auth: { mount: `jobguard-${age}1` } }]],
    ["with its name in another case", [`${age}-prod`], [`${age}-Prod`]],
    [
      "with that name on a mount of its own",
      [`${age}-qa`],
      [`${age}-QA`, { auth: { mount: `${age}-elsewhere` } }],
    ],
    ["whose name ends in -rule", [`${age}-a`, guardRule], [`${age}-a-rule`]],
    ["whose name lacks -rule", [`${age}-b-rule`], [`${age}-b`, guardRule]],
  ])("a second one %s changes nothing", async (_, first, second) => {
    expect(await setUp(pool(...first))).toMatchObject({ status: 0 });
    await expectUntouched(pool(...second), "so nothing was changed");
  });
});

test("of two pools that start on one mount at once, one gets it", async () => {
  const hosts = ["left", "right"].map((name) => pool(name, { auth: { mount: "contested" } }));
  const statuses = (await Promise.all(hosts.map((host) => host.setup()))).map(({ status }) => status);
  expect([...statuses].sort()).toEqual([0, 2]);
  expectAdmitted(await hosts[statuses.indexOf(0)].run(), { NPM: "an-npm-token" });
});

test("an admin's own policy or role of a name that set-up wants is not replaced", async () => {
  await vault.write("sys/policies/acl/jobguard-taken-rule-publish", {
    policy: 'path "x" { capabilities = ["read"] }',
  });
  await expectUntouched(pool("taken"), "jobguard-taken-rule-publish was not written by jobguard");
  await pool("handmade", { allow: [APP] }).setup();
  await vault.write("auth/jobguard-handmade/role/rule-publish", {
    role_type: "jwt",
    user_claim: "sub",
    bound_audiences: ["a"],
  });
  await expectUntouched(pool("handmade"), "rule-publish was not written by jobguard");
});

test.each([
  ["0.1.0", "tiers"],
  ["0.2.0", "tiers"],
  ["0.2.0", "rules"],
])("a pool that %s set up with %s is adopted, by a token that could run it", async (version, grants) => {
  const name = `${grants}${version}`;
  const allow = [{ ...PUBLISH, secrets: { NPM: "secret/repos/acme/app/npm#token" } }];
  await vault.put("secret/repos/acme/app/npm", { token: "an-npm-token" });
  const host = pool(name, {
    grants: grants === "rules" ? grants : null,
    allow,
    token: await setupToken(vault, name),
  });
  expect(await byRelease(version, host)).toMatchObject({ status: 0 });
  expect(await host.setup()).toMatchObject({ status: 0, stderr: "" });
  expect(await host.setup("--dry-run", "--exit-code")).toMatchObject({ status: 0 });
  expect(await host.keys()).toEqual([{ id: KEY.id, name: null, added: null, retired: null, trusted: true }]);
  expectAdmitted(await host.run(), { NPM: "an-npm-token" });
});

test.each([
  ["ref", ["refs/heads/main", "refs/pull/**"]],
  ["job", ["build", "test:*"]],
])(
  "a fork's job whose %s fits no shared path is served before the upgrade's set-up, and after it",
  async (fact, patterns) => {
    const host = pool(`spare-${fact}`);
    host.setPolicy({
      ...{ pool: `spare-${fact}`, vault: { address: vault.address, grants: "rules" } },
      secrets: { SHARED: `secret/\${${fact}}/x#key` },
      allow: [{ ...PUBLISH, origin: ["internal", "fork"], [fact]: patterns }],
    });
    for (const setUp of [() => byRelease("0.2.0", host), host.setup]) {
      expect(await setUp()).toMatchObject({ status: 0 });
      expectAdmitted(await host.run({ ...FORK, env: { GITHUB_JOB: "test:unit" } }), { NPM: "an-npm-token" });
    }
  },
);

test("adoption names the keys and roles that may be another's", async () => {
  const [first, second] = ["m1", "m2"].map((name) => poolOn(vault, name, { auth: { mount: "was-shared" } }));
  const { kid } = JSON.parse((await first.cli(["keygen", "--json"])).stdout);
  await second.cli(["keygen"]);
  for (const host of [first, second]) await byRelease("0.2.0", host);
  await vault.write("auth/was-shared/role/theirs", {
    role_type: "jwt",
    user_claim: "sub",
    bound_audiences: ["a"],
  });
  expect((await second.setup()).stderr).toMatch(new RegExp(`keys .*${kid}.*the roles theirs`));
  expect((await second.setup()).stderr).toBe("");
  await expectUntouched(first, "belongs to the pool m2");
});

test("what an admin has set stays, and a key that it rules out is not added", async () => {
  const host = pool("tuned");
  await host.setup();
  const config = "auth/jobguard-tuned/config";
  const settings = { jwt_supported_algs: ["ES256"], default_role: "guard", namespace_in_state: false };
  await vault.write(config, { ...(await vault.call("GET", config)).data, ...settings });
  await host.setup("--public-key", host.write("two.pub", newKey().pem + newKey().pem));
  expect((await vault.call("GET", config)).data).toMatchObject({
    ...settings,
    jwt_validation_pubkeys: { length: 3 },
  });
  await vault.write(config, { ...(await vault.call("GET", config)).data, jwt_supported_algs: ["RS256"] });
  await expectUntouched(
    host,
    "signs with ES256, and the mount takes only RS256",
    "--public-key",
    host.write("a.pub", newKey().pem),
  );
});

test("a role stays for as long as a rule names it", async () => {
  const other = { ...PUBLISH, name: "other", repository: "acme/other" };
  await pool("named", { allow: [PUBLISH, other] }).setup();
  const host = pool("named", { allow: [{ ...PUBLISH, name: "renamed", role: "Rule-Publish" }] });
  expect(JSON.parse((await host.setup("--json")).stdout).removed).toEqual([
    "sys/policies/acl/jobguard-named-rule-other",
    "auth/jobguard-named/role/rule-other",
  ]);
  expect(await host.roles()).toEqual(["guard", "rule-publish"]);
});

test("with tiers, so does one that a document in Vault names", async () => {
  await pool("tiered").setup();
  await vault.put("secret/tiered", {
    policy: JSON.stringify({ version: 1, allow: [{ ...APP, role: "rule-publish" }] }),
  });
  const host = pool("tiered");
  host.setPolicy({ pool: "tiered", vault: { address: vault.address }, include: { vault: "secret/tiered" } });
  // This token may not read the document.
  for (const token of [await setupToken(vault, "tiered"), "root"]) {
    expect(await host.cli(["vault", "setup"], { env: { VAULT_TOKEN: token } })).toMatchObject({ status: 0 });
    expect(await host.roles()).toContain("rule-publish");
  }
  await vault.put("secret/tiered", { policy: "version: 1" });
  await host.setup();
  expect(await host.roles()).not.toContain("rule-publish");
});

test("the dry run, the report and the requests name the same objects", async () => {
  const front = await relay(vault.address);
  const templated = { ...PUBLISH, secrets: { NPM: "secret/${repository}/npm#token" } };
  const steps = [
    [[PUBLISH], true],
    [[PUBLISH], false],
    [[templated], true],
    [[{ ...templated, name: "renamed" }], true],
    // Its policies stay, with the accessor of the mount that was.
    [[{ ...templated, name: "renamed" }], true, () => vault.call("DELETE", "sys/auth/jobguard-exact")],
    [[{ ...templated, name: "renamed" }], false],
  ];
  for (const [allow, changes, before] of steps) {
    await before?.();
    const host = pool("exact", { allow }, front);
    front.requests.length = 0;
    const dry = await host.setup("--dry-run", "--exit-code", "--json", "--public-key", "runner.key");
    const { written, removed } = JSON.parse(
      (await host.setup("--json", "--public-key", "runner.key")).stdout,
    );
    const sent = front.requests.filter(({ method }) => method !== "GET").map(({ url }) => url.slice(4));
    expect([dry.status, sent.length > 0]).toEqual([changes ? 1 : 0, changes]);
    expect([...written, ...removed]).toEqual(JSON.parse(dry.stdout).changes.map(({ path }) => path));
    expect([...written, ...removed]).toEqual(sent.filter((path) => !path.includes("/setup-turn-")));
    if (before) expect(written).toContain("sys/policies/acl/jobguard-exact-rule-renamed");
  }
  expect((await pool("exact").setup("--exit-code")).stderr).toContain("needs --dry-run");
});

describe("a refusal by Vault", () => {
  test("a 403 names the path and the right, after what was done", async () => {
    const host = pool("narrow", { token: await setupToken(vault, "narrow", ["read", "list"]) });
    expect(await host.setup()).toMatchObject({
      status: 2,
      stdout: expect.stringContaining(`Added key ${KEY.id}`),
      stderr: expect.stringContaining('needs ["create","update"] on auth/jobguard-narrow/role/guard'),
    });
    const other = pool("wider", { token: await setupToken(vault, "narrow") });
    expect((await other.setup()).stderr).toContain('needs ["read"] on sys/policies/acl/jobguard-wider-');
  });

  test("an issuer that it cannot reach is not blamed on the token", async () => {
    const host = pool("far", { auth: { method: "oidc" }, grants: "tiers" });
    const { stderr } = await host.setup("--issuer", "https://127.0.0.1:1");
    expect(stderr).toContain("Vault itself must reach the issuer");
    expect(stderr).not.toMatch(/token/i);
  });

  test.runIf(isOpenBao())("nor is a role with too many values", async () => {
    const repository = Array.from({ length: 1000 }, (_, index) => `acme/app${index}`);
    const { stderr } = await pool("large", { allow: [{ ...PUBLISH, repository }] }).setup();
    expect(stderr).toMatch(/role\/rule-publish[^]*max_request_json_strings/);
    expect(stderr).not.toMatch(/token/i);
  });
});
