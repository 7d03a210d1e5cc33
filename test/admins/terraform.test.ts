// `vault setup --terraform`, under real OpenTofu with the real provider.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { openTofu } from "../../scripts/tools.mjs";
import { exec, expectAdmitted, isOpenBao, scratch, startIssuer, startVault } from "../support";
import { newKey, poolOn, PUBLISH, snapshot } from "../support/pools.mjs";

const [KEY, SECOND] = [newKey(), newKey()];
const NPM = { NPM: "an-npm-token" };
const OWN = { name: "own", repository: ["acme/lib", "acme/x*"] };
OWN.secrets = { NPM: "secret/repos/${repository}/npm#token" };

let vault, settings;
beforeAll(async () => {
  vault = await startVault();
  for (const path of ["app/npm", "repos/acme/lib/npm", "repos/acme/app/npm"])
    await vault.put(`secret/${path}`, { token: NPM.NPM });
  settings = join(scratch(), "tofurc");
  writeFileSync(
    settings,
    `provider_installation {\n filesystem_mirror { path = "${openTofu().mirror}" }\n}\n`,
  );
});

function pool(name, options?) {
  const [host, cwd] = [poolOn(vault, name, options), scratch()];
  host.write("runner.key", KEY.privatePem, { mode: 0o600 });
  host.write("keys/one.pem", KEY.pem);
  const env = { VAULT_ADDR: vault.address, VAULT_TOKEN: "root", TF_CLI_CONFIG_FILE: settings, HOME: cwd };
  // The mirror has the provider under Terraform's registry, and OpenTofu would look under its own.
  const provider = { required_providers: { vault: { source: "registry.terraform.io/hashicorp/vault" } } };
  writeFileSync(join(cwd, "provider.tf.json"), JSON.stringify({ terraform: provider }));
  const tofu = (command, ...words) =>
    exec(openTofu().program, [command, "-no-color", ...words], { cwd, env });
  const succeed = async (...words) => {
    const { status, text } = await tofu(...words);
    expect(status, text).toBe(0);
    return text;
  };
  let ready;
  const take = async ({ status, stdout, stderr }) => {
    expect(status, stderr).toBe(0);
    writeFileSync(join(cwd, "pool.tf"), stdout);
    await (ready ??= succeed("init"));
    return stdout;
  };
  return Object.assign(host, {
    ...{ tofu, succeed },
    print: async (...flags) => take(await host.setup("--terraform", ...flags)),
    printBlind: async (...flags) => take(await host.cli(["vault", "setup", "--terraform", ...flags])),
    async importFrom(text) {
      for (const [, words] of text.matchAll(/^# +terraform (import .*)$/gm))
        await succeed(...words.split(" "));
    },
    async expectSettled(...flags) {
      await succeed("plan", "-detailed-exitcode");
      expect(await host.setup("--dry-run", "--exit-code", ...flags)).toMatchObject({
        status: 0,
        stdout: expect.stringContaining("Nothing to change"),
      });
    },
    async apply(...flags) {
      expect(await succeed("apply", "-auto-approve")).not.toContain("Warning");
      await this.expectSettled(...flags);
    },
    use: (allow, more?) =>
      host.setPolicy({
        ...{ pool: name, allow },
        vault: { address: vault.address, grants: "rules", auth: { audience: "vault" }, ...more },
      }),
  });
}

test("rules with a template and a post, from one policy to the next", async () => {
  await vault.write("sys/mounts/tools", { type: "transit" });
  const posting = {
    name: "posting",
    repository: "acme/post",
    secrets: { SUM: { vault: "tools/hash#sum", post: { input: "YQ==" } } },
  };
  const host = pool("Rules", { allow: [PUBLISH, OWN, posting] });
  const dropped = newKey();
  host.write("keys/dropped.pem", dropped.pem);
  const text = await host.print("--keys", "keys");
  await host.succeed("fmt", "-check", "-diff");
  await host.apply("--keys", "keys");
  expect(await host.print("--keys", "keys")).toBe(text);
  expectAdmitted(await host.run({ repository: "acme/lib" }), NPM);
  expectAdmitted(await host.run({ repository: "acme/post" }), { SUM: expect.stringMatching(/^ca978112/) });

  host.use([
    { ...PUBLISH, export_token: true },
    { ...OWN, secrets: PUBLISH.secrets },
  ]);
  host.write("next/two.pem", SECOND.pem);
  host.write("next/one.pem", KEY.pem);
  await host.printBlind("--keys", "next");
  await host.apply("--keys", "next");
  expect(await host.roles()).toEqual(["guard", "rule-own", "rule-publish"]);
  host.write("runner.key", dropped.privatePem, { mode: 0o600 });
  expect((await host.setup()).stderr).toContain(`${dropped.id} was retired`);
  expect(await host.trusted()).toEqual([KEY.id, SECOND.id].sort());
});

test("no file is printed that would destroy a role which a rule names", async () => {
  const host = pool("named", { allow: [{ ...PUBLISH, name: "new", role: "Rule-old" }] });
  expect(await host.cli(["vault", "setup", "--terraform"])).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining("the role rule-old, which is not in this file"),
  });
  host.use([{ ...PUBLISH, name: "new", role: "rule-own" }, OWN, { ...PUBLISH, role: "mine" }]);
  expect(await host.cli(["vault", "setup", "--terraform"])).toMatchObject({ status: 0 });
});

test("tiers on a new engine, which destroy leaves with its secrets", async () => {
  const allow = [{ ...PUBLISH, secrets: { NPM: "fresh/repos/acme/app/npm#token" } }];
  const host = pool("tiers", { grants: "tiers", allow });
  await host.print("--kv-mount", "fresh");
  await host.apply();
  await vault.put("fresh/repos/acme/app/npm", { token: NPM.NPM });
  expectAdmitted(await host.run(), NPM);
  await host.succeed("destroy", "-auto-approve");
  expect(await snapshot(vault, "jobguard-tiers")).toEqual({ engines: [] });
  expect((await vault.call("GET", "fresh/data/repos/acme/app/npm")).status).toBe(200);
});

test("transit, also after ten rotations, and a retired signing key stays so", async () => {
  const auth = { method: "transit", host: { method: "approle", role_id: "hosts", key: "secret-id" } };
  const host = pool("signed", { auth });
  await vault.write("sys/auth/approle", { type: "approle" });
  await vault.write("auth/approle/role/hosts", { token_policies: ["jobguard-signed-sign"] });
  await vault.write("auth/approle/role/hosts/role-id", { role_id: "hosts" });
  host.write("secret-id", (await vault.write("auth/approle/role/hosts/secret-id")).data.secret_id, {
    mode: 0o600,
  });
  const text = await host.printBlind();
  await host.apply();
  expectAdmitted(await host.run(), NPM);
  for (let count = 1; count < 10; count++) await vault.write("jobguard-signed-transit/keys/runner/rotate");
  await host.apply();
  expect(await host.setup("--rotate")).toMatchObject({ status: 0 });
  await host.expectSettled();
  expect(await host.print()).toBe(text);
  expectAdmitted(await host.run(), NPM);

  const second = pool("signed", { auth });
  await second.importFrom(await second.printBlind());
  await second.apply();
  expectAdmitted(await host.run(), NPM);

  await host.setup("--retire-key", (await host.trusted())[0]);
  expect((await host.tofu("apply", "-auto-approve")).text).toContain("These keys were retired");
  await host.setup("--rotate");
  await host.succeed("destroy", "-auto-approve");
  expect((await snapshot(vault, "jobguard-signed")).engines).toEqual([]);
});

test("OIDC, whose templates hold a slash", async () => {
  const issuer = await startIssuer();
  const allow = [{ ...OWN, repository: "acme/app" }];
  const host = pool("github", { auth: { method: "oidc" }, grants: "tiers", allow });
  await host.printBlind("--issuer", issuer.address, "--issuer-ca", issuer.caFile);
  await host.apply();
  expectAdmitted(await host.run({ env: issuer.variables() }), NPM);
});

test("outside text stays text, and a comma does not part a bound value", async () => {
  const odd = 'secret/a"b\\c/%{if true}/$%%{x}/END/😀';
  await vault.put(odd.split("/").map(encodeURIComponent).join("/"), { token: NPM.NPM });
  const name = '9 "a", ${file("x")} $${y} %{ for } \u202e\\';
  const allow = [
    { ...PUBLISH, name, secrets: { NPM: `${odd}#token` } },
    { ...PUBLISH, name: '${file("x")} $${y} "', repository: "acme/other" },
  ];
  const host = pool("1.odd", { allow, auth: { mount: "9/ci.x" } });
  host.write('keys/${file("x")} %d\nEND.pem', SECOND.pem);
  await host.printBlind("--keys", "keys");
  await host.apply("--keys", "keys");
  expectAdmitted(await host.run(), NPM);
  const role = (await host.roles()).find((each) => each.startsWith("rule-9-a-"));
  expect((await vault.call("GET", `auth/9/ci.x/role/${role}`)).data.bound_claims.rule).toEqual([name]);

  host.use([{ ...PUBLISH, secrets: { NPM: "secret/cafe\u0301#token" } }]);
  expect(await host.cli(["vault", "setup", "--terraform"])).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining("composed form"),
  });
});

test("a pool that exists is imported with its settings, and a key that is retired later stays so", async () => {
  const host = pool("imported");
  host.write("keys/two.pem", SECOND.pem);
  await vault.write("sys/auth/jobguard-imported", { type: "jwt" });
  const config = {
    jwt_validation_pubkeys: [KEY.pem],
    bound_issuer: "jobguard",
    jwt_supported_algs: ["ES256"],
  };
  await vault.write("auth/jobguard-imported/config", config);
  await host.setup("--keys", "keys");
  const accessor = async () => (await vault.call("GET", "sys/auth")).data["jobguard-imported/"].accessor;
  const before = await accessor();
  await host.importFrom(await host.print());
  await host.apply();
  expect(await accessor()).toBe(before);
  expect((await vault.call("GET", "auth/jobguard-imported/config")).data.jwt_supported_algs).toEqual([
    "ES256",
  ]);

  await host.setup("--retire-key", SECOND.id);
  expect((await host.tofu("apply", "-auto-approve")).text).toContain(`These keys were retired: ${SECOND.id}`);
  await host.printBlind("--public-key", "keys/one.pem");
  await host.apply();
  expect((await host.keys())[1]).toMatchObject({
    id: SECOND.id,
    retired: expect.any(String),
    trusted: false,
  });
  await host.print("--public-key", "keys/two.pem");
  await host.apply();
  expect(await host.trusted()).toContain(SECOND.id);
});

test("no policy of another pool is written over, nor a role that was made by hand", async () => {
  await pool("prod").setup();
  const theirs = { role_type: "jwt", user_claim: "sub", bound_audiences: ["theirs"] };
  await vault.write("auth/jobguard-prod/role/rule-own", theirs);
  const before = await snapshot(vault);
  for (const [host, cause] of [
    [pool("Prod"), "do not have this pool's mark"],
    [pool("prod", { allow: [PUBLISH, OWN] }), "were not written by jobguard: rule-own."],
  ]) {
    await host.printBlind();
    expect((await host.tofu("apply", "-auto-approve")).text).toContain(cause);
  }
  expect(await snapshot(vault)).toEqual(before);
});

test.runIf(isOpenBao())("a pool in a namespace", async () => {
  await vault.write("sys/namespaces/team");
  const host = pool("inner");
  host.use([PUBLISH], { namespace: "team" });
  await host.print();
  await host.apply();
  await vault.write("team/secret/data/app/npm", { data: { token: NPM.NPM } });
  expectAdmitted(await host.run(), NPM);
  expect(await snapshot(vault, "inner")).toEqual({ engines: [] });
});
