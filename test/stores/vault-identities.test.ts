// Vault bills each entity. What the guard reads for itself takes one a pool, and `vault prune` removes the rest.
import { beforeAll, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, relay, serve, sleep, startVault } from "../support";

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
