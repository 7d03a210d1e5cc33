// `vault rights`, both ways: a token with only that policy does all that root does, and it needs each right.
import { beforeAll, describe, expect, test } from "vitest";
import { expectAdmitted, isOpenBao, startIssuer, startVault } from "../support";
import { newKey, poolOn, PUBLISH, snapshot } from "../support/pools.mjs";

const KEY = newKey();
const TRANSIT = { method: "transit", host: { method: "approle", role_id: "hosts", key: "secret-id" } };
const OWN = { name: "own", repository: "acme/*", secrets: { OWN: "secret/repos/${repository}/npm#token" } };
const DEPLOY = { ...PUBLISH, name: "deploy", environment: "staging" };
DEPLOY.secrets = { DB: "secret/env/${environment}/db#token" };
const SECRETS = ["app/npm", "repos/AcMe/lib/npm", "env/staging/db", "env/production/db", "chat"];

let vault;
beforeAll(async () => {
  vault = await startVault();
  for (const path of SECRETS) await vault.put(`secret/${path}`, { token: "an-npm-token" });
  await vault.put("secret/rules", { policy: JSON.stringify({ version: 1, allow: [OWN] }) });
});

let tokens = 0;
async function tokenFor(policy) {
  const name = `rights-${tokens++}`;
  await vault.write(`sys/policies/acl/${name}`, { policy });
  const { auth } = await vault.write("auth/token/create", { policies: [name], no_default_policy: true });
  return auth.client_token;
}

function pool(name, { include, mount, ...options } = {}) {
  const host = poolOn(vault, name, options);
  host.write("keys/one.pem", KEY.pem);
  host.write("runner.key", KEY.privatePem, { mode: 0o600 });
  host.use = (allow = options.allow ?? [PUBLISH], grants = options.grants ?? "rules") => {
    const auth = { audience: "vault", ...options.auth };
    host.setPolicy({ pool: name, include, vault: { address: vault.address, grants, mount, auth }, allow });
  };
  host.use();
  host.as = (token, ...words) => host.cli(words, { env: { VAULT_TOKEN: token } });
  host.token = async (...flags) => tokenFor((await host.admin(["vault", "rights", ...flags])).stdout);
  return host;
}

const QUIET = { status: 0, stderr: "" };
const may = async (token, path) =>
  (await vault.write("sys/capabilities", { token, paths: [path] })).data[path];

async function expectAsRoot(host, token, ...flags) {
  expect(await host.as(token, "vault", "setup", ...flags)).toMatchObject(QUIET);
  const same = flags.filter((flag) => flag !== "--rotate");
  expect(await host.setup("--dry-run", "--exit-code", ...same)).toMatchObject(QUIET);
}

describe("a token with only these rights", () => {
  test("sets up rules, follows them from merge to merge, and reads no secret", async () => {
    const host = pool("Merged", { include: [{ vault: "secret/rules" }], allow: [PUBLISH, DEPLOY] });
    const token = await host.token();
    await expectAsRoot(host, token, "--keys", "keys");
    expectAdmitted(await host.run({ repository: "AcMe/lib" }), { OWN: "an-npm-token" });
    host.use([{ ...PUBLISH, name: "renamed" }]);
    host.write("keys/two.pem", newKey().pem);
    await expectAsRoot(host, token, "--keys", "keys");
    expect(await host.roles()).toEqual(["guard", "rule-own", "rule-renamed"]);
    expect(await host.as(token, "vault", "keys")).toMatchObject(QUIET);
    for (const path of SECRETS) expect(await may(token, `secret/data/${path}`)).toEqual(["deny"]);
  });

  test("sets up tiers on a new engine, and OIDC beside them, from rights printed with no token", async () => {
    const [host, issuer] = [pool("tiered", { grants: "tiers", mount: "tiered" }), await startIssuer()];
    const printed = await host.cli(["vault", "rights"]);
    expect(printed.stderr).toContain("assumes");
    expect(printed.stdout).toContain("Whoever writes roles can grant anything");
    await expectAsRoot(host, await tokenFor(printed.stdout));
    const oidc = ["--oidc", "--issuer", issuer.address, "--issuer-ca", issuer.caFile];
    await expectAsRoot(host, await tokenFor((await host.cli(["vault", "rights", "--oidc"])).stdout), ...oidc);
    host.use([PUBLISH], "rules");
    await expectAsRoot(host, await host.token());
    expect(await host.roles()).toEqual(["guard", "rule-publish"]);
  });

  test("makes and rotates the signing key, and can neither sign nor export", async () => {
    const host = pool("signed", { auth: TRANSIT });
    const token = await host.token();
    await expectAsRoot(host, token);
    await expectAsRoot(host, token, "--rotate");
    for (const path of ["sign/runner", "keys/runner/config"])
      expect(await may(token, `jobguard-signed-transit/${path}`)).toEqual(["deny"]);
  });

  test("reaches neither a pool with a longer name nor the admin's own policies", async () => {
    for (const name of ["a-b", "a-rule-b"]) expect(await pool(name).setup()).toMatchObject(QUIET);
    const others = Object.keys(await snapshot(vault, "jobguard-a-")).filter((path) => path.includes("/"));
    expect(others).toContain("sys/policies/acl/jobguard-a-rule-b-guard");
    const token = await pool("a").token();
    for (const extra of ["guard", "rule-publish"]) others.push(`sys/policies/acl/jobguard-a-${extra}-extra`);
    for (const path of others) expect([path, await may(token, path)]).toEqual([path, ["deny"]]);
  });

  test("with --check finds what root finds, and reads only what the rules name", async () => {
    const allow = [PUBLISH, DEPLOY, OWN, { ...PUBLISH, name: "by-hand", role: "by-hand" }];
    const host = pool("checked", { allow });
    await host.setup();
    const role = {
      role_type: "jwt",
      user_claim: "sub",
      bound_audiences: ["vault"],
      token_policies: ["theirs"],
    };
    await vault.write("auth/jobguard-checked/role/by-hand", role);
    const token = await host.token("--check");
    const asRoot = await host.admin(["check", "--vault"]);
    expect(asRoot.text).toContain("the role by-hand may not read it");
    expect(await host.as(token, "check", "--vault")).toEqual(asRoot);
    expect(await may(token, "secret/data/env/production/db")).toEqual(["deny"]);
    expect((await host.admin(["vault", "rights", "--check"])).stdout).toContain("acme/web-* becomes acme/+");
  });

  test("sees the spellings on a mount whose name has a fact", async () => {
    await vault.write("sys/mounts/kv-staging", { type: "kv" });
    await vault.write("kv-staging/AcMe/lib/npm", { token: "an-npm-token" });
    const secrets = { NPM: "kv-${environment}/${repository}/npm#token" };
    const host = pool("mounted", { allow: [{ ...OWN, environment: "staging", secrets }] });
    await expectAsRoot(host, await host.token());
  });

  test.runIf(isOpenBao())("finds a mount in a child namespace", async () => {
    await vault.write("sys/namespaces/team");
    await vault.write("team/sys/mounts/kv", { type: "kv" });
    const host = pool("parent", { allow: [{ ...PUBLISH, secrets: { NPM: "team/kv/npm#token" } }] });
    const token = await host.token();
    await expectAsRoot(host, token);
    expect(await may(token, "team/kv/npm")).toEqual(["deny"]);
  });
});

test("a token that lacks a right is still told what it needs", async () => {
  const host = pool("lacking", { include: [{ vault: "secret/rules" }] });
  const token = await tokenFor('path "sys/auth" { capabilities = ["read"] }');
  expect((await host.as(token, "vault", "setup")).stderr).toContain('["read"] on secret/data/rules');
  const { status, stdout } = await host.as(token, "vault", "rights", "--json");
  expect(status).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({
    assumed: expect.arrayContaining([expect.stringContaining("Vault was not asked")]),
    rights: expect.arrayContaining([expect.objectContaining({ path: "secret/data/rules" })]),
  });
});

test("a path that Vault would read as a pattern is not granted", async () => {
  const host = pool("wide", { grants: "tiers", allow: [{ ...PUBLISH, secrets: { ALL: "secret/app/*" } }] });
  expect(await host.cli(["vault", "rights", "--check"])).toMatchObject({ status: 2, stdout: "" });
});
