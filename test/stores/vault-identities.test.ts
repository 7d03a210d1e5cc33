// Vault bills each entity. What the guard reads for itself takes one a pool, and `vault prune` removes the rest.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { LIMITS } from "../../src/base/limits";
import { parseRunnerKey, signJwt } from "../../src/identity/runner-key";
import { listUnder } from "../../src/stores/vault/list";
import { APP, expectAdmitted, expectStopped, Host, relay, serve, sleep, startVault } from "../support";

const ADMIN = { env: { VAULT_TOKEN: "root" } };
const RULES = "version: 1\nallow: [{ name: app, repository: acme/app, run_key: true }]";
let vault, site, everything;

beforeAll(async () => {
  [vault, site] = [await startVault(), await serve(() => [204])];
  await vault.put("secret/fleet/rules", { policy: RULES });
  await vault.put("secret/fleet/chat", { token: "chat-token-value" });
  await vault.put("secret/repos/acme/app/a", { key: "a-secret-value" });
  everything = {
    include: { vault: "secret/fleet/rules" },
    chat: { webhook: site.address, token: { vault: "secret/fleet/chat" }, on: ["refusal", "admission"] },
  };
});

async function entitiesOf(pool) {
  const { data } = await vault.call("GET", "identity/entity-alias/id?list=true");
  return Object.values(data?.key_info ?? {})
    .filter(({ mount_path }) => mount_path === `auth/jobguard-${pool}/`)
    .map(({ canonical_id }) => canonical_id);
}

test.each(["tiers", "rules"])(
  "with %s, includes, chat and run keys take one entity for the pool",
  async (grants) => {
    const host = await vault.host({ ...everything, pool: grants, vault: { grants } });
    const keys = [];
    for (const run of ["1", "1", "2"]) keys.push((await host.run({ run })).variables.JOBGUARD_RUN_KEY);
    expect([keys[0] === keys[1], keys[0] === keys[2]]).toEqual([true, false]);
    for (const repository of ["acme/x", "evil/y"])
      expectStopped(await host.run({ repository }), "no rule allows it");
    expect(site.requests.at(-1).headers.authorization).toBe("Bearer chat-token-value");
    expect(await entitiesOf(grants)).toHaveLength(1);
  },
);

test.each(["tiers", "rules"])(
  "with %s, the token that a job is given is not the guard's, and opens no run's key",
  async (grants) => {
    const front = await relay(vault.address);
    const allow = [{ ...APP, name: "exporting", run_key: true, export_token: true }];
    const host = await vault.host({ ...everything, allow, pool: `given-${grants}`, vault: { grants } });
    host.use({ ...everything, allow, pool: `given-${grants}`, vault: { grants, address: front.address } });
    const { VAULT_TOKEN: given } = (await host.run()).variables;
    const own = front.requests.filter(({ url }) => /fleet|runs/.test(url));
    expect(own.length).toBeGreaterThan(2);
    expect(own.filter(({ headers }) => headers["x-vault-token"] === given)).toEqual([]);
    expect((await vault.call("GET", "secret/data/runs/1001/9001/key", undefined, given)).status).toBe(403);
  },
);

test("prune removes old run keys, codes and entities, and nothing that is young, in use or someone else's", async () => {
  const secrets = { KEY: { vault: "secret/repos/${repository}/a#key", optional: true } };
  const allow = [
    { repository: "acme/running", export_token: true },
    { repository: "acme/asking", require: { approval: true } },
    { repository: "acme/*", run_key: true, secrets },
  ];
  const host = await vault.host({ pool: "pruned", allow, approval: { timeout: "1s" } });
  for (const repository of ["acme/app", "acme/asking"]) await host.run({ repository, run: "500" });
  const plain = await entitiesOf("pruned");
  await host.run({ repository: "acme/named", run: "500" });
  const named = (await entitiesOf("pruned")).find((id) => !plain.includes(id));
  await vault.write(`identity/entity/id/${named}`, { name: "kept-by-an-admin" });
  const { VAULT_TOKEN: running } = (await host.run({ repository: "acme/running" })).variables;
  const waiting = `secret/approvals/pruned/octocat/${Math.floor(Date.now() / 1000) + 600}-${"a".repeat(20)}`;
  const kept = [
    waiting,
    "secret/runs/notes",
    "secret/approvals/pruned/readme",
    `secret/approvals/other/x/1-${"a".repeat(20)}`,
  ];
  for (const path of kept) await vault.put(path, { a: "b" });
  const others = await entitiesOf("tiers");
  await sleep(1100);

  const prune = async (...words) =>
    JSON.parse((await host.cli(["vault", "prune", "--json", ...words], ADMIN)).stdout);
  expect(await prune()).toMatchObject({ runKeys: [], approvals: [], entities: [] });
  const planned = await prune("--older-than", "1s", "--dry-run");
  expect(planned.runKeys).toContain("secret/metadata/runs/1001/500/key");
  // The code, and the note that its job has ended.
  expect([planned.approvals.length, planned.entities.length, (await entitiesOf("pruned")).length]).toEqual([
    2, 2, 5,
  ]);
  expect(await prune("--older-than", "1s")).toEqual({ ...planned, dryRun: false });

  expect(await entitiesOf("pruned")).toHaveLength(3);
  expect(await entitiesOf("tiers")).toEqual(others);
  for (const path of [...planned.runKeys, ...planned.approvals])
    expect((await vault.call("GET", path)).status).toBe(404);
  for (const path of kept) expect((await vault.call("GET", path.replace("/", "/data/"))).status).toBe(200);
  expect((await vault.call("GET", "auth/token/lookup-self", undefined, running)).status).toBe(200);
  expectAdmitted(await host.run());
  expect((await host.cli(["vault", "prune", "--older-than", "35"], ADMIN)).status).toBe(2);
});

const pruneAll = (host, ...words) => host.cli(["vault", "prune", "--older-than", "1ms", ...words], ADMIN);
const RULE = { ...APP, secrets: { KEY: "secret/repos/acme/app/a#key" } };

/** A login by something other than a job, with a JWT that the pool's mount takes. */
async function logInAs(host, mount, role, bound_claims = {}) {
  const fields = { role_type: "jwt", user_claim: "sub", bound_audiences: "vault", token_type: "batch" };
  await vault.write(`auth/${mount}/role/${role}`, {
    ...fields,
    bound_claims,
    token_policies: `${mount}-${role}`,
  });
  const key = parseRunnerKey(readFileSync(join(host.folder, "runner.key"), "utf8"));
  const jwt = await signJwt(key, { ...bound_claims, sub: role }, "vault", new Date());
  return (await vault.write(`auth/${mount}/login`, { role, jwt })).auth.entity_id;
}

test("prune leaves the entities of another role, of a pool named like its OIDC mount, and of a shared mount", async () => {
  const policy = { allow: [RULE], vault: { grants: "rules" } };
  const [host, namesake] = [
    await vault.host({ ...policy, pool: "a" }),
    await vault.host({ ...policy, pool: "a-oidc" }),
  ];
  for (const each of [host, namesake]) expectAdmitted(await each.run());
  const stranger = await logInAs(host, "jobguard-a", "someone");
  expect(await pruneAll(host)).toMatchObject({ status: 0, stdout: expect.stringContaining("and 1 entity") });
  expect([await entitiesOf("a"), (await entitiesOf("a-oidc")).length]).toEqual([[stranger], 1]);

  // 0.2.0 let a second pool onto a mount.
  expectAdmitted(await host.run());
  await logInAs(host, "jobguard-a", "rule-theirs", { pool: "b" });
  expect((await pruneAll(host)).stderr).toContain(
    "auth/jobguard-a belongs to the pool b, so its entities stay",
  );
  expect(await entitiesOf("a")).toHaveLength(3);
});

test("with transit, prune removes the jobs' entities and not the host's", async () => {
  await vault.write("sys/auth/hosts", { type: "approle" });
  await vault.write("auth/hosts/role/a", { token_policies: "jobguard-signed-sign" });
  const { role_id } = (await vault.call("GET", "auth/hosts/role/a/role-id")).data;
  const { secret_id } = (await vault.write("auth/hosts/role/a/secret-id")).data;
  const own = (await vault.write("auth/hosts/login", { role_id, secret_id })).auth.entity_id;
  const auth = { method: "transit", host: { method: "approle", mount: "hosts", role_id, key: "secret-id" } };
  const host = new Host({
    pool: "signed",
    allow: [RULE],
    vault: { address: vault.address, grants: "rules", auth },
  });
  host.write("secret-id", secret_id);
  expect(await host.cli(["vault", "setup"], ADMIN)).toMatchObject({ status: 0 });
  expectAdmitted(await host.run());
  expect((await pruneAll(host)).stdout).toContain("and 1 entity");
  expect([await entitiesOf("signed"), (await vault.call("GET", `identity/entity/id/${own}`)).status]).toEqual(
    [[], 200],
  );
});

test("a prune that fails halfway has said what it removed", async () => {
  const host = await vault.host({ pool: "halfway", allow: [RULE], vault: { grants: "rules" } });
  expectAdmitted(await host.run());
  await vault.put("secret/runs/1/1/key", { a: "b" });
  await vault.write("sys/policies/acl/no-entities", {
    policy: `path "*" { capabilities = ["read", "list", "delete", "sudo"] }
             path "identity/entity/id/*" { capabilities = ["read"] }`,
  });
  const env = { VAULT_TOKEN: await vault.tokenWith(["no-entities"]) };
  expect(await host.cli(["vault", "prune", "--older-than", "1ms"], { env })).toMatchObject({
    status: 2,
    stdout: expect.stringContaining("removed secret/metadata/runs/1/1/key\n"),
    stderr: expect.stringContaining('needs ["delete"] on identity/entity/id/'),
  });
});

test("a folder can have more secrets than a call can have arguments", async () => {
  const keys = Array.from({ length: 200_000 }, (_, index) => String(index));
  const session = async (_, path) => ({
    ok: true,
    body: { data: { keys: path.includes("/b/") ? keys : ["b/"] } },
  });
  expect(await listUnder(session, "secret", "a/")).toHaveLength(keys.length);
});

// This comes last, since it slows every later list down. A few long names make it as large as 40,000 aliases do.
test("prune reads a list of aliases that is larger than any other answer may be", async () => {
  const host = await vault.host({ pool: "many", allow: [RULE], vault: { grants: "rules" } });
  expectAdmitted(await host.run());
  await vault.write("sys/auth/people", { type: "userpass" });
  const mount_accessor = (await vault.call("GET", "sys/auth")).data["people/"].accessor;
  const long = "x".repeat(900_000);
  for (let size = 0; size <= LIMITS.answerBytes.max; size += long.length)
    await vault.write("identity/entity-alias", { mount_accessor, name: long + size });
  expect(await pruneAll(host)).toMatchObject({ status: 0, stdout: expect.stringContaining("and 1 entity") });
  expect(await entitiesOf("many")).toEqual([]);
});
