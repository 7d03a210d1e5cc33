import { beforeAll, describe, expect, test } from "vitest";
import {
  APP,
  expectAdmitted,
  expectStopped,
  isOpenBao,
  FORK,
  Host,
  inEnvironment,
  pullRequest,
  runScript,
  startIssuer,
  startVault,
  workerLog,
} from "../support";

const PATHS = {
  public: "repos/acme/app/public/a",
  own: "repos/acme/app/a",
  production: "repos/acme/app/deploy/production/a",
  staging: "repos/acme/app/deploy/staging/a",
  pool: "pools/builders/a",
  otherPool: "pools/others/a",
  otherRepository: "repos/acme/app2/public/a",
};
const allow = [{ repository: "acme/*", origin: "*", export_token: true }];
const ADMIN = { env: { VAULT_TOKEN: "root" } };
let vault, host;

beforeAll(async () => {
  vault = await startVault();
  host = await vault.host({ allow });
  for (const path of Object.values(PATHS)) await vault.put(`secret/${path}`, { key: "a-secret-value" });
});

async function readable(result, paths = PATHS, server = vault, base = "secret/data") {
  expectAdmitted(result);
  const statuses = await Promise.all(
    Object.values(paths).map(
      async (path) =>
        (await server.call("GET", `${base}/${path}`, undefined, result.variables.VAULT_TOKEN)).status,
    ),
  );
  expect(statuses.filter((status) => status !== 200 && status !== 403)).toEqual([]);
  return Object.keys(paths).filter((_, index) => statuses[index] === 200);
}

test.each([
  ["a fork's pull request", FORK, ["public"]],
  ["Dependabot", { actor: "dependabot[bot]" }, ["public"]],
  [
    "a fork's pull request with an environment",
    { ...FORK, workerLog: inEnvironment("production") },
    ["public"],
  ],
  [
    "an internal pull request",
    { ...pullRequest(), workerLog: inEnvironment("production") },
    ["public", "pool"],
  ],
  ["a build", { workerLog: workerLog() }, ["public", "own", "pool"]],
  ["a job whose environment is unknown", { workerLog: "" }, ["public", "own", "pool"]],
  ["a deployment", { workerLog: inEnvironment("production") }, ["public", "own", "production", "pool"]],
  ...["production/a", "*", "+"].map((name) => [
    `a deployment to ${name}`,
    { workerLog: inEnvironment(name) },
    ["public", "own", "pool"],
  ]),
])("%s reads its cells of the layout and no others", async (_, job, expected) => {
  expect(await readable(await host.run(job))).toEqual(expected);
});

test("50 jobs at once never read each other's paths", async () => {
  const kinds = {
    fork: FORK,
    build: { workerLog: workerLog() },
    prod: { workerLog: inEnvironment("prod") },
    Prod: { workerLog: inEnvironment("Prod") },
    qa: { workerLog: inEnvironment("qa") },
  };
  const repositories = Array.from({ length: 10 }, (_, index) => `acme/r${index}`);
  const paths = Object.fromEntries(
    repositories.flatMap((name) =>
      ["public", "own", "deploy/prod", "deploy/Prod", "deploy/qa"].map((part) => [
        `${name} ${part}`,
        `repos/${name}/${part}/a`,
      ]),
    ),
  );
  for (const path of Object.values(paths)) await vault.put(`secret/${path}`, { key: "value" });
  const jobs = repositories.flatMap((repository) => Object.keys(kinds).map((kind) => ({ repository, kind })));
  // Every token is used only after all have logged in, which is when a shared alias would show.
  const results = await Promise.all(
    jobs.map(({ repository, kind }) => host.run({ repository, ...kinds[kind] })),
  );
  for (const [index, { repository, kind }] of jobs.entries()) {
    const parts = { fork: ["public"], build: ["public", "own"] }[kind] ?? ["public", "own", `deploy/${kind}`];
    expect(await readable(results[index], paths)).toEqual(parts.map((part) => `${repository} ${part}`));
  }
});

async function stateOf(server) {
  const { accessor } = (await server.call("GET", "sys/auth")).data["jobguard-builders/"];
  const tiers = ["pull-request", "build", "deploy", "guard"];
  const paths = [
    "auth/jobguard-builders/config",
    "auth/jobguard-builders/role?list=true",
    ...tiers.map((tier) => `auth/jobguard-builders/role/${tier}`),
  ];
  const policies = [...tiers, "approve-own", "approve-any"].map(
    async (name) => (await server.call("GET", `sys/policies/acl/jobguard-builders-${name}`)).data.policy,
  );
  return JSON.stringify(
    await Promise.all([...paths.map(async (path) => (await server.call("GET", path)).data), ...policies]),
  ).replaceAll(accessor, "ACCESSOR");
}

test("a second run changes nothing, and the printed commands make the same", async () => {
  const before = await stateOf(vault);
  expect(JSON.parse(before)[1].keys).toEqual(["build", "deploy", "guard", "pull-request"]);
  expect((await host.cli(["vault", "setup"], ADMIN)).status).toBe(0);
  expect(await stateOf(vault)).toBe(before);

  expect((await host.cli(["vault", "setup", "--dry-run"], ADMIN)).stdout).toBe("Nothing to change.\n");

  const fresh = await startVault();
  const script = (await host.cli(["vault", "setup", "--print"])).stdout;
  for (let run = 0; run < 2; run++) {
    const { status, text } = await runScript(script, fresh);
    expect(status, text).toBe(0);
  }
  expect(await stateOf(fresh)).toBe(before);
});

test("another KV mount, of either version, and a public key alone", async () => {
  const server = await startVault();
  await server.write("sys/mounts/old", { type: "kv", options: { version: "1" } });
  await server.write("sys/mounts/new", { type: "kv", options: { version: "2" } });
  const runner = new Host({ pool: "builders", vault: { address: server.address }, allow });
  const laptop = new Host({ pool: "builders", vault: { address: server.address }, allow });
  laptop.write("key.pub", `\ufeff${(await runner.cli(["keygen"])).stdout.replaceAll("\n", "\r\n")}`);
  for (const [mount, base] of [
    ["old", "old"],
    ["new", "new/data"],
  ]) {
    expect(
      (await laptop.cli(["vault", "setup", "--kv-mount", mount, "--public-key", "key.pub"], ADMIN)).status,
    ).toBe(0);
    for (const path of Object.values(PATHS))
      await server.write(`${base}/${path}`, { data: { key: "value" } });
    // A later run, with no flag and another spelling of the address, takes nothing away.
    const elsewhere = new Host({ pool: "builders", allow });
    expect(
      (
        await elsewhere.cli(["vault", "setup"], {
          env: { ...ADMIN.env, VAULT_ADDR: server.address.replace("127.0.0.1", "localhost") },
        })
      ).status,
    ).toBe(0);
    expect(await readable(await runner.run(), PATHS, server, base)).toEqual(["public", "own", "pool"]);
  }
});

test("a mistyped --kv-mount makes no engine and leaves a pool that is in use alone, also when printed", async () => {
  const before = await stateOf(vault);
  expect(await host.cli(["vault", "setup", "--kv-mount", "secert"], ADMIN)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/no mount secert, and the pool is in use[^]*Did you mean "secret"/),
  });
  expect((await host.cli(["vault", "setup", "--kv-mount", "sys"], ADMIN)).stderr).toContain(
    "is not a KV mount",
  );
  const script = (await host.cli(["vault", "setup", "--kv-mount", "secert", "--print"])).stdout;
  expect((await runScript(script, vault)).text).toContain("no mount secert");
  expect(await stateOf(vault)).toBe(before);
  expect((await vault.call("GET", "sys/mounts")).data).not.toHaveProperty("secert/");
});

test.runIf(isOpenBao())("the printed commands keep to the policy's namespace", async () => {
  await vault.write("sys/namespaces/printed");
  const own = new Host({ pool: "inner", vault: { address: vault.address, namespace: "printed" }, allow });
  await own.cli(["keygen"]);
  expect((await runScript((await own.cli(["vault", "setup", "--print"])).stdout, vault)).status).toBe(0);
  expectAdmitted(await own.run());
  expect((await vault.call("GET", "sys/auth")).data).not.toHaveProperty("jobguard-inner/");
});

test("a key is rotated with no job refused", async () => {
  const pool = { pool: "rotating", allow };
  const own = await vault.host(pool);
  const [oldKey, newKey] = [{}, { vault: { auth: { key: "new.key" } } }].map(
    (more) => () => (own.use({ ...pool, ...more }), own.run()),
  );
  own.write("new.pub", (await own.cli(["keygen", "new.key"])).stdout);
  expectStopped(await newKey(), /no known key[^]*Add it with `jobguard vault setup`/);
  expect((await own.cli(["vault", "setup", "--public-key", "new.pub"], ADMIN)).stdout).toContain(
    "trusts 2 keys",
  );
  expectAdmitted(await oldKey());
  expectAdmitted(await newKey());
  expect((await own.cli(["vault", "setup", "--retire-key", "runner.key"], ADMIN)).stdout).toContain(
    "trusts 1 key.",
  );
  expectAdmitted(await newKey());
  expectStopped(await oldKey(), "no known key");
  expect((await own.cli(["vault", "setup", "--retire-key", "runner.key"], ADMIN)).stderr).toContain(
    "does not have the key",
  );
});

test("an edit to a document in Vault reaches the next job, a fork's too", async () => {
  const own = await vault.host({ pool: "fleet", include: { vault: "secret/pools/${pool}/rules" } });
  expectStopped(await own.run(), /cannot include .* does not exist/);
  await vault.put("secret/pools/fleet/rules", {
    policy: "version: 1\nallow: [{ repository: acme/app, origin: fork }]",
  });
  expectAdmitted(await own.run(FORK));
  expect((await own.cli(["check"], ADMIN)).stdout).toContain("1 rule,");
  expect((await own.cli(["check"])).stdout).toContain("were not read");
  await vault.put("secret/pools/fleet/rules", { policy: "version: 1\nmode: audit" });
  expectStopped(await own.run(FORK), "mode is a host setting");
});

describe("--oidc", () => {
  let issuer, own;
  beforeAll(async () => {
    issuer = await startIssuer();
    own = new Host({ pool: "builders", vault: { address: vault.address }, allow });
    const { text } = await own.cli(
      ["vault", "setup", "--oidc", "--issuer", issuer.address, "--issuer-ca", issuer.caFile],
      ADMIN,
    );
    const [, mount] = /set method: oidc and mount: (\S+)/.exec(text);
    own.setPolicy({
      pool: "builders",
      vault: { address: vault.address, auth: { method: "oidc", mount } },
      allow: [{ ...allow[0], repository: "**" }],
    });
  });

  test.each([
    [pullRequest(), { event_name: "pull_request" }, ["public"]],
    [{ event: "issues" }, { event_name: "issues" }, ["public"]],
    [{}, {}, ["public", "own", "pool"]],
    [{ workerLog: "" }, { environment: "production" }, ["public", "own", "production", "pool"]],
  ])("%j with the claims %j", async (job, claims, expected) => {
    expect(await readable(await own.run({ ...job, env: issuer.variables(claims) }))).toEqual(expected);
  });

  test("Vault itself refuses another owner, a higher tier, and a forged token", async () => {
    expectStopped(
      await own.run({ env: issuer.variables({ repository: "acme-evil/app" }) }),
      'claim "repository" does not match',
    );
    expectStopped(
      await own.run({ env: issuer.variables({ event_name: "pull_request" }) }),
      'claim "event_name" does not match',
    );
    expectStopped(await own.run({ env: (await startIssuer()).variables() }), "verifying token signature");
    expectStopped(await own.run(), "id-token: write");
  });

  test("it will not trust every owner, nor take over the runner key's mount", async () => {
    expect((await own.cli(["vault", "setup"], ADMIN)).stderr).toContain(
      "any repository on GitHub could log in",
    );
    expect((await own.cli(["vault", "setup", "--owner-id", "77"], ADMIN)).status).toBe(0);
    expectAdmitted(await own.run({ env: issuer.variables({ repository: "Acme/New" }) }));
    expectStopped(await own.run({ env: issuer.variables({ repository_owner_id: "78" }) }), "does not match");
    own.setPolicy({
      pool: "builders",
      vault: { address: vault.address, auth: { method: "oidc" } },
      allow: [APP],
    });
    expect((await own.cli(["vault", "setup"], ADMIN)).stderr).toContain("serves the other login method");
  });
});
