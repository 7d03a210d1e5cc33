// The script of `vault setup --print` keeps set-up's promises, also when it was printed with no token.
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { release } from "../../scripts/tools.mjs";
import { exec, expectAdmitted, runScript, startIssuer, startVault } from "../support";
import { newKey, poolOn, PUBLISH, snapshot } from "../support/pools.mjs";

const [KEY, SECOND] = [newKey(), newKey()];
const NPM = { NPM: "an-npm-token" };
const OWN = { name: "own", repository: "acme/lib", secrets: { NPM: "secret/repos/${repository}/npm#token" } };
const TRANSIT = { method: "transit", host: { method: "approle", role_id: "hosts", key: "secret-id" } };
const THEIRS = { role_type: "jwt", user_claim: "sub", bound_audiences: ["theirs"] };

let vault;
beforeAll(async () => {
  vault = await startVault();
  for (const path of ["app/npm", "repos/acme/lib/npm"]) await vault.put(`secret/${path}`, { token: NPM.NPM });
});

function pool(name, options?) {
  const host = poolOn(vault, name, options);
  host.write("runner.key", KEY.privatePem, { mode: 0o600 });
  host.write("two.pem", SECOND.pem);
  const printed = ({ status, stdout, stderr }) => (status === 0 ? stdout : expect.fail(stderr));
  return Object.assign(host, {
    blind: async (...flags) => printed(await host.cli(["vault", "setup", "--print", ...flags])),
    seeing: async (...flags) => printed(await host.setup("--print", ...flags)),
    byRelease: () =>
      exec(process.execPath, [join(release("0.2.0"), "dist/jobguard.js"), "vault", "setup"], {
        env: { VAULT_TOKEN: "root", JOBGUARD_POLICY: host.policyFile },
      }),
  });
}

async function expectSetsUp(host, script, server = vault) {
  const { status, text } = await runScript(script, server);
  expect(status, text).toBe(0);
  expect(await host.setup("--dry-run", "--exit-code")).toMatchObject({
    stdout: expect.stringMatching(/^Nothing to change/),
    status: 0,
  });
  expect((await host.roles()).join()).not.toContain("setup-turn");
}

async function expectStops(script, cause) {
  const before = await snapshot(vault);
  expect(await runScript(script, vault)).toMatchObject({ status: 1, stderr: expect.stringContaining(cause) });
  expect(await snapshot(vault)).toEqual(before);
}

describe("makes what set-up makes", () => {
  test("for rules, twice, with only the rights of `vault rights`, and removes a rule that is gone", async () => {
    const host = pool("Rules", { allow: [{ ...PUBLISH, name: "it's $(x) `y`" }, OWN] });
    await vault.write("sys/policies/acl/least", { policy: (await host.cli(["vault", "rights"])).stdout });
    const { auth } = await vault.write("auth/token/create", { policies: ["least"], no_default_policy: true });
    const [script, server] = [await host.blind(), { address: vault.address, token: auth.client_token }];
    for (let run = 0; run < 2; run++) await expectSetsUp(host, script, server);
    expectAdmitted(await host.run({ repository: "acme/lib" }), NPM);
    expect((await vault.call("GET", "sys/auth")).data["jobguard-Rules/"].description).toBe(
      "jobguard 1: pool Rules",
    );
    await vault.write("auth/jobguard-Rules/role/unreadable", THEIRS);
    await expectSetsUp(
      pool("Rules", { allow: [OWN] }),
      await pool("Rules", { allow: [OWN] }).blind(),
      server,
    );
    expect(await host.roles()).toEqual(["guard", "rule-own", "unreadable"]);
    expect(await exec("shellcheck", ["-S", "warning", "-"], { input: script })).toMatchObject({ text: "" });
  });

  test("for tiers, and keeps a role that an included document names or may name", async () => {
    const host = pool("included", { allow: [PUBLISH, OWN] });
    await host.setup();
    await vault.put("secret/included", {
      policy: JSON.stringify({ version: 1, allow: [{ ...PUBLISH, role: "rule-publish" }] }),
    });
    const settings = { address: vault.address, grants: "tiers", auth: { audience: "vault" } };
    host.setPolicy({ pool: "included", vault: settings, include: [{ vault: "secret/included" }] });
    const rulesAfter = async (script) => {
      expect(await runScript(script, vault)).toMatchObject({ status: 0 });
      return (await host.roles()).filter((name) => name.startsWith("rule-"));
    };
    expect(await rulesAfter(await host.blind())).toEqual(["rule-own", "rule-publish"]);
    expect(await rulesAfter(await host.seeing())).toEqual(["rule-publish"]);
    expect(await host.setup("--terraform")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("the role rule-publish, which is not in this file"),
    });
  });

  test("for transit, with the key's latest version", async () => {
    const host = pool("signed", { auth: TRANSIT });
    const script = await host.blind();
    await expectSetsUp(host, script);
    const seen = await host.seeing();
    for (let count = 0; count < 10; count++) await vault.write("jobguard-signed-transit/keys/runner/rotate");
    await expectSetsUp(host, seen);
    expect(await host.keys()).toMatchObject([{ name: "transit v11", trusted: true }]);
    await host.setup("--retire-key", (await host.trusted())[0]);
    for (const each of [script, seen]) await expectStops(each, "retired key");
    await vault.write("jobguard-signed-transit/keys/runner/config", { exportable: true });
    await expectStops(script, '"exportable": false');
  });

  test("for OIDC, and for secrets that are all on another engine", async () => {
    const [host, issuer] = [
      pool("github", { auth: { method: "oidc" }, grants: "tiers" }),
      await startIssuer(),
    ];
    const script = await host.blind("--issuer", issuer.address, "--issuer-ca", issuer.caFile);
    for (let run = 0; run < 2; run++) await expectSetsUp(host, script);
    await expectStops(await host.blind(), "would wipe");
    await vault.write("sys/mounts/kv", { type: "kv", options: { version: "2" } });
    const other = pool("other", { allow: [{ ...PUBLISH, secrets: { NPM: "kv/npm#token" } }] });
    await expectSetsUp(other, await other.blind());
  });

  test("on a pool of 0.2.0, and on one whose key has a date, which it keeps", async () => {
    const old = pool("old", { grants: "tiers" });
    await old.byRelease();
    await expectSetsUp(old, await old.blind());
    const host = pool("dated");
    await host.setup();
    const keys = await host.keys();
    await expectSetsUp(host, await host.blind());
    expect(await host.keys()).toEqual(keys);
  });

  test("after the ticket of a run that was killed has fallen silent", async () => {
    const host = pool("turns");
    await host.setup();
    const ticket = { role_type: "oidc", user_claim: "sub", allowed_redirect_uris: ["jobguard:setup"] };
    await vault.write("auth/jobguard-turns/role/setup-turn-0", ticket);
    await expectSetsUp(host, await host.seeing("--public-key", "two.pem"));
    expect(await host.trusted()).toEqual([KEY.id, SECOND.id].sort());
  });
});

describe("changes nothing", () => {
  test("on a mount that is not the pool's", async () => {
    const on = (mount) => pool("guest", { auth: { mount } }).blind();
    await vault.write("sys/auth/apps", { type: "approle" });
    await expectStops(await on("apps"), "another type");
    await vault.write("sys/auth/theirs", { type: "jwt" });
    await vault.write("auth/theirs/config", { jwt_validation_pubkeys: [KEY.pem], bound_issuer: "gitlab" });
    await expectStops(await on("theirs"), "gitlab");
    await vault.write("auth/theirs/config", { jwt_validation_pubkeys: [KEY.pem] });
    await expectStops(await on("theirs"), "in use by someone else");
    await vault.write("auth/theirs/role/theirs", THEIRS);
    await expectStops(await on("theirs"), "with the role theirs");
  });

  test.each(["setup", "byRelease"])("beside a pool that %s made", async (how) => {
    const name = how.toLowerCase();
    for (const each of [name, `${name}-a-rule`]) await pool(each)[how]();
    await expectStops(
      await pool("guest", { auth: { mount: `jobguard-${name}` } }).blind(),
      `the pool ${name}`,
    );
    await expectStops(await pool(name.toUpperCase()).blind(), "is not this pool's");
    const allow = [{ ...PUBLISH, name: "guard" }];
    await expectStops(await pool(`${name}-a`, { allow }).blind(), "rule-guard is not this pool's");
  });

  test("at a role or a policy that was written by hand", async () => {
    await pool("hand").setup();
    const script = await pool("hand", { allow: [PUBLISH, OWN] }).seeing();
    await vault.write("sys/policies/acl/jobguard-hand-rule-own", { policy: "# Mine." });
    await expectStops(script, "jobguard-hand-rule-own is not this pool's");
    await vault.call("DELETE", "sys/policies/acl/jobguard-hand-rule-own");
    await vault.write("auth/jobguard-hand/role/rule-own", THEIRS);
    await expectStops(script, "rule-own was not written by jobguard");
  });

  test("at a setting, a key or an audience that it would wipe, or a key that it would restore", async () => {
    const host = pool("kept");
    await host.setup();
    const [blind, seen] = [await host.blind(), await host.seeing()];
    await expectStops(await pool("kept", { auth: { audience: "new" } }).blind(), "lose the audience vault");
    const config = (more) =>
      vault.write("auth/jobguard-kept/config", {
        bound_issuer: "jobguard",
        jwt_validation_pubkeys: [KEY.pem],
        ...more,
      });
    await config({ jwt_supported_algs: ["ES256"] });
    await expectStops(blind, 'would wipe "ES256"');
    await expectSetsUp(host, await host.seeing());
    await config({ jwt_validation_pubkeys: [KEY.pem, SECOND.pem] });
    for (const script of [blind, seen]) await expectStops(script, "would wipe");
    await config();
    await host.setup("--retire-key", KEY.id);
    for (const script of [blind, seen]) await expectStops(script, "retired key");
  });

  test("where it took an engine for KV v2, or did not know all the rules", async () => {
    await vault.write("sys/mounts/one", { type: "kv" });
    await vault.write("sys/mounts/team/kv", { type: "kv", options: { version: "2" } });
    const reading = (path) => pool("engines", { allow: [{ ...PUBLISH, secrets: { NPM: path } }] }).blind();
    await expectStops(await reading("one/npm#token"), "one is not KV v2");
    await expectStops(await reading("team/kv/npm#token"), "start of a mount's path");
    const host = pool("moved", { grants: "tiers" });
    await host.setup("--kv-mount", "team/kv");
    await expectStops(await host.blind(), "on another engine");
    const vaultSettings = { address: vault.address, grants: "rules", auth: { audience: "vault" } };
    host.setPolicy({ pool: "moved", vault: vaultSettings, include: [{ vault: "secret/rules" }] });
    await expectStops(await host.blind(), "were not read");
  });
});
