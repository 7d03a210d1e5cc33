import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { parsePolicy, permits } from "../../src/admin/vault/acl";
import { APP, relay, RUNS, startVault } from "../support";

const ADMIN = { env: { VAULT_TOKEN: "root" } };
const VALUE = "never-to-be-printed";
let vault;

beforeAll(async () => {
  vault = await startVault();
  for (const path of [
    "repos/acme/app/npm",
    "repos/acme/app/deploy/production/db",
    "repos/Acme/Web/npm",
    "repos/acme/lib/other",
    "teams/a",
  ])
    await vault.put(`secret/${path}`, { token: VALUE });
  await vault.write("sys/mounts/pki", { type: "pki" });
  await vault.write("sys/mounts/totp", { type: "totp" });
});

async function errorsOf(host) {
  const { status, stdout } = await host.cli(["check", "--vault", "--json"], ADMIN);
  const errors = JSON.parse(stdout).errors.map(({ message }) => message);
  expect([status, stdout.includes(VALUE)]).toEqual([errors.length > 0 ? 1 : 0, false]);
  return errors;
}

describe.each(["tiers", "rules"])("with %s", (grants) => {
  const policyWith = (rule, more = {}) => ({
    pool: grants,
    allow: [{ ...APP, ...rule }],
    ...more,
    vault: { grants, ...more.vault },
  });
  const hostWith = (rule, more?) => vault.host(policyWith(rule, more));

  test.each([
    [{ secrets: { A: "secret/repos/${repository}/npm#token" } }],
    [
      {
        repository: "acme/web",
        secrets: { A: "secret/repos/${repository}/npm#token", B: "secret/repos/Acme/Web/npm#token" },
      },
    ],
    [{ environment: "production", secrets: { "A_*": "secret/repos/acme/app/deploy/${environment}/db" } }],
    [{ secrets: { A: { vault: "secret/repos/acme/app/absent#token", optional: true } } }],
  ])("%j has no error", async (rule) => expect(await errorsOf(await hostWith(rule))).toEqual([]));

  test.each([
    { secrets: { A: "secret/repos/${repository}/npm#token" } },
    { export_token: true },
    { run_key: true },
    { require: { approval: true } },
  ])("an audience that the role does not accept is an error for %j", async (rule) => {
    const host = await hostWith(rule);
    expect(await errorsOf(host)).toEqual([]);
    host.use(policyWith(rule, { vault: { auth: { audience: "renamed" } } }));
    expect(await errorsOf(host)).toEqual([expect.stringContaining("does not accept the audience renamed")]);
  });

  test.each([
    [
      "secret/repos/acme/app/nmp#token",
      "secret/repos/acme/app/nmp does not exist. The nearest is secret/repos/acme/app/npm",
    ],
    ["secret/repos/acme/app/npm#tokn", 'secret/repos/acme/app/npm has no key "tokn". The nearest is "token"'],
    ["secert/a#b", "no mount holds secert/a. The nearest is secret/"],
  ])("%s is missing", async (A, message) => {
    expect(await errorsOf(await hostWith({ secrets: { A } }))).toEqual([`rule "app", A: ${message}`]);
  });

  test("under a wildcard, each folder that Vault has is checked, and having none is an error", async () => {
    const secrets = { A: "secret/repos/${repository}/npm#token" };
    expect(await errorsOf(await hostWith({ repository: "acme/*", secrets }))).toEqual([
      expect.stringContaining("secret/repos/acme/lib/npm does not exist"),
    ]);
    expect(await errorsOf(await hostWith({ repository: ["acme/*", "!acme/lib"], secrets }))).toEqual([]);
    expect(await errorsOf(await hostWith({ repository: "acne/*", secrets }))).toEqual([
      expect.stringContaining("secret/repos/acne/*/npm does not exist"),
    ]);
  });

  test("what the role may not read is found with no login, no write and no dynamic secret", async () => {
    const [host, front] = [
      await hostWith({ secrets: { A: "secret/repos/acme/app/npm#token" } }),
      await relay(vault.address),
    ];
    const secrets = {
      A: "secret/teams/a#token",
      B: "totp/code/x#code",
      C: { vault: "pki/issue/web", post: { a: "b" } },
    };
    const chat = { slack: { vault: "secret/teams/a#token" } };
    host.use(policyWith({ secrets }, { chat, vault: { address: front.address } }));
    expect(await errorsOf(host)).toEqual([
      expect.stringMatching(/^secret\/teams\/a: the role guard may not read it/),
      expect.stringMatching(/A: secret\/teams\/a: the role \S+ may not read it/),
      expect.stringMatching(/B: totp\/code\/x: the role \S+ may not read it/),
      expect.stringMatching(/C: pki\/issue\/web: the role \S+ may not update it/),
    ]);
    expect(
      front.requests.filter(({ method, url }) => method !== "GET" || /^\/v1\/(?:pki|totp)/.test(url)),
    ).toEqual([]);
    await host.cli(["vault", "setup"], ADMIN);
    const policy =
      '# Ours.\npath "secret/data/+/a" { capabilities = ["read"] }\npath "totp/*" { policy = "read" }\npath "pki/*" { capabilities = ["update"] }';
    if (grants === "tiers") await vault.write("sys/policies/acl/jobguard-tiers-build-extra", { policy });
    expect(await errorsOf(host)).toEqual([]);
  });
});

test.each([
  [
    { origin: "fork", secrets: { A: "secret/repos/acme/app/npm#token" } },
    "the role pull-request may not read",
  ],
  [{ secrets: { A: "secret/repos/acme/app/deploy/production/db#token" } }, "the role build may not read"],
  [{ role: "absent", secrets: { A: "secret/repos/acme/app/npm#token" } }, "Vault has no role absent"],
])("with tiers, %j is an error", async (rule, message) => {
  const host = await vault.host({ pool: "tiered", allow: [{ ...APP, ...rule }] });
  expect(await errorsOf(host)).toEqual([expect.stringContaining(message)]);
});

describe("with rules", () => {
  const policyOf = (allow, more = {}) => ({ pool: "judged", allow, vault: { grants: "rules", ...more } });
  const TEAM = { A: "secret/teams/a#token" };
  const posting = (ttl) => ({ secrets: { A: { vault: "pki/issue/web", post: { ttl } } } });

  test.each([
    [
      [
        {
          ...APP,
          ref: "refs/heads/main",
          actor: "octocat",
          secrets: { ...TEAM, B: { vault: "secret/${ref}/${actor}#a", optional: true } },
        },
      ],
    ],
    [
      [
        {
          ...APP,
          workflow: "acme/app/.github/workflows/a.yml",
          secrets: { B: { vault: "secret/${workflow}#a", optional: true } },
        },
      ],
    ],
    [
      [
        { repository: "acme/lib" },
        { ...APP, repository: "acme/*", secrets: { A: "secret/repos/${repository}/npm#token" } },
      ],
    ],
  ])("%j has no error", async (allow) =>
    expect(await errorsOf(await vault.host(policyOf(allow)))).toEqual([]),
  );

  test.each([
    [posting("1h"), posting("2h"), "rule-app"],
    [{ secrets: TEAM }, { secrets: TEAM, export_token: true }, "rule-app"],
    [{}, { run_key: true }, "guard"],
    [{}, { require: { approval: true } }, "guard"],
  ])("%j changed to %j needs set-up", async (before, after, role) => {
    const host = await vault.host(policyOf([{ ...APP, ...before }]));
    host.use(policyOf([{ ...APP, ...after }]));
    expect(await errorsOf(host)).toEqual([expect.stringContaining(`the role ${role} lacks`)]);
  });

  test("a wrong vault.kv is an error, and a name is shown as it is", async () => {
    const host = await vault.host(
      policyOf([{ ...APP, secrets: { A: "secret/COMPANY/${job}#a" } }], { kv: { secret: 1 } }),
    );
    expect(await errorsOf(host)).toEqual([
      "vault.kv says that secret is KV v1, and it is not",
      expect.stringContaining("secret/COMPANY/* does not exist"),
    ]);
  });
});

test("with tiers, a secret that a pull request could not read is a warning", async () => {
  const host = await vault.host({
    pool: "tiered",
    allow: [{ ...APP, secrets: { A: "secret/repos/acme/app/npm#token" } }],
  });
  expect((await host.cli(["check", "--vault"], ADMIN)).stdout).toContain("a pull request would be refused");
});

test("a missing include is an error, and with no token the command cannot run", async () => {
  const host = await vault.host({ pool: "including", include: { vault: "secret/teams/b" }, allow: [APP] });
  expect(await errorsOf(host)).toEqual(["secret/teams/b does not exist. The nearest is secret/teams/a"]);
  expect((await host.cli(["check", "--vault"])).status).toBe(2);
});

test("a policy's text is judged as OpenBao judges it", async () => {
  const path = (...segments) =>
    fc.array(fc.constantFrom(...segments), { minLength: 1, maxLength: 3 }).map((all) => `m/${all.join("/")}`);
  const pattern = fc
    .tuple(path("a", "b", "ab", "+"), fc.constantFrom("", "*", "/*"))
    .map((two) => two.join(""))
    .filter((text) => !text.includes("+*"));
  const rules = fc.array(fc.tuple(pattern, fc.constantFrom("read", "update", "deny")), {
    minLength: 1,
    maxLength: 6,
  });
  const token = await vault.tokenWith(["judged"]);
  const property = fc.asyncProperty(
    rules,
    fc.array(path("a", "b", "ab"), { minLength: 8, maxLength: 8 }),
    fc.boolean(),
    async (all, paths, asJson) => {
      const policy = asJson
        ? JSON.stringify({
            path: Object.fromEntries(all.map(([each, right]) => [each, { capabilities: [right] }])),
          })
        : all
            .map(
              ([each, right]) =>
                `// path "m/*" {\npath "${each}" {\n capabilities = ["${right}"] # "read"\n}`,
            )
            .join("\n");
      await vault.write("sys/policies/acl/judged", { policy });
      const { data } = await vault.write("sys/capabilities", { token, paths });
      for (const each of paths)
        expect(permits(parsePolicy(policy), each, "read"), each).toBe(data[each].includes("read"));
    },
  );
  await fc.assert(property, RUNS);
});
