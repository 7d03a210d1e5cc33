// With grants: rules, whoever holds the pool's key reads nothing beyond the policy, but by a gap that set-up names.
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { release } from "../../scripts/tools.mjs";
import { secretsFor } from "../../src/policy/decide";
import { fillReference, insertsOf } from "../../src/secrets/path";
import { applicantFor, guardApplicant } from "../../src/stores/vault/applicant";
import { isOpenBao, RUNS, startVault } from "../support";
import { isExcused } from "./key-holder/excuses";
import { apiPathOf, forgedClaims, MOUNTS, pathsFor, Pool, secretAt } from "./key-holder/holder";
import { admittedJobs, picker } from "./key-holder/jobs";
import { filled, isGiven, PLAIN_JOB } from "./key-holder/oracle";
import { policies } from "./key-holder/policies";

const GRID = [
  ...["secret/fixed", "secret/app", "secret/production", "secret/acme/web", "secret/x/acme/web/npm"],
  ...["old/staging/db", "kv-production/app", "kv-staging/data/app", "secret/by-hand"],
  ...["1001", "1002", "2001"].map((id) => `secret/runs/${id}/7/key`),
];
const BODIES = [undefined, "a.example", "b.example", "held.example", "evil.example"].flatMap((common_name) =>
  [{}, { ttl: "1h" }, { ttl: "8h" }, { alt_names: "evil" }].map((more) => ({
    ...(common_name && { common_name }),
    ...more,
  })),
);
const LOGINS_FOR_A_ROLE = 10;

let pool, allowsSlashes, released;
const counts = { policies: 0, logins: 0, requests: 0, given: 0, excused: 0, jobs: 0 };

beforeAll(async () => {
  const vault = await startVault();
  for (const [path, version] of Object.entries(MOUNTS).slice(1))
    await vault.write(`sys/mounts/${path}`, { type: "kv", options: { version: String(version) } });
  await vault.write("sys/mounts/pki", { type: "pki" });
  for (const path of GRID) await vault.write(apiPathOf(path), { data: { key: "a" } });
  [pool, allowsSlashes] = [new Pool(vault, "held"), !isOpenBao()];
  await pool.setUp(pool.load({ allow: [{ repository: "acme/app" }] }));
  await vault.write("sys/policies/acl/by-hand", {
    policy: 'path "secret/data/by-hand" { capabilities = ["read"] }',
  });
  await vault.write("auth/jobguard-held/role/by-hand", {
    ...{ role_type: "jwt", user_claim: "scope", bound_audiences: "vault" },
    ...{ token_policies: "by-hand", token_type: "batch" },
  });
  released = await import(`${release("0.2.0")}/../src/stores/vault/applicant.ts`);
});

async function expectServed(policy, { rule, job, requests }) {
  const applicants = [applicantFor(policy, job, rule), released.applicantFor(policy, job, rule)];
  // Where a job of another origin has no value that fits a shared path, the roles need not take 0.2.0's claims.
  const facts = Object.values(policy.secrets ?? {}).flatMap(({ path }) => insertsOf(path));
  const lacksOne = facts.some((fact) => !filled(`\${${fact}}`, job, policy.pool));
  const isAlike = applicants[0].claims.scope === applicants[1].claims.scope;
  for (const { role, claims } of applicants.slice(0, lacksOne || isAlike ? 1 : 2)) {
    const token = requests.length > 0 && (await pool.logIn(role, claims));
    for (const { path, post } of requests) {
      const body = post && Object.fromEntries(Object.entries(post).map(([key, [value]]) => [key, value]));
      expect(await pool.may(token, apiPathOf(path), body), `${path} for ${JSON.stringify(job)}`).toBe(true);
    }
  }
  if (rule.run_key) {
    const { role, claims } = guardApplicant(policy);
    const path = `secret/data/runs/${job.repository_id}/7/key`;
    expect(await pool.may(await pool.logIn(role, claims), path), path).toBe(true);
  }
  counts.jobs++;
}

/** All that the holder gets through. Every login is as one entity, so that each could change another's token. */
async function plunder(roles, pick) {
  const [tried, got] = [new Set(), []];
  const attempt = async (role, token, apiPaths) => {
    const requests = [...new Set(apiPaths)].flatMap((apiPath) =>
      (apiPath.startsWith("pki/") ? [1, 2, 3, 4].map(() => pick(BODIES)) : [undefined]).map((body) => ({
        ...{ role: role.name, path: secretAt(apiPath), apiPath, body },
      })),
    );
    for (const request of requests.filter(({ path }) => path && token)) {
      if (tried.has(JSON.stringify(request))) continue;
      counts.requests++;
      if (!(await pool.may(token, request.apiPath, request.body))) continue;
      tried.add(JSON.stringify(request));
      got.push(request);
    }
  };
  let earlier;
  for (const role of roles) {
    const isTemplated = Object.keys(role.mappings).length > 0;
    for (let login = 0; login < (isTemplated ? LOGINS_FOR_A_ROLE : 2); login++) {
      const claims = { ...forgedClaims(role, pick), scope: "one" };
      const token = await pool.logIn(role.name, claims);
      counts.logins++;
      const others = login === 0 ? GRID.map(apiPathOf) : pathsFor(pick(roles), claims);
      await attempt(role, token, [...pathsFor(role, claims), ...others]);
      if (earlier && earlier.role !== role) {
        const asKeys = Object.fromEntries(
          Object.keys(earlier.role.mappings).map((claim) => [claim, claims[claim]]),
        );
        await attempt(earlier.role, earlier.token, pathsFor(earlier.role, asKeys));
      }
      if (token && (login === LOGINS_FOR_A_ROLE - 1 || !earlier)) earlier = { role, token };
    }
  }
  return got;
}

async function expectHeld(written, seed) {
  const [policy, pick] = [pool.load(written), picker(seed)];
  const jobs = admittedJobs(policy, pick);
  // Set-up learns an unusual spelling from the secrets that are there.
  const paths = jobs.flatMap(({ requests }) => requests.flatMap(({ path, post }) => (post ? [] : path)));
  const stored = [...new Set(paths)].filter((path) => !GRID.includes(path)).map(apiPathOf);
  await Promise.all(stored.map((path) => pool.call("POST", path, { data: { key: "a" } })));
  const notes = await pool.setUp(policy);
  await Promise.all(stored.map((path) => pool.call("DELETE", path.replace("/data/", "/metadata/"))));

  for (const job of jobs) await expectServed(policy, job);
  const isNamed = ({ name }) => name !== "by-hand" || policy.allow.some(({ role }) => role === name);
  for (const request of await plunder((await pool.roles()).filter(isNamed), pick)) {
    const isItsRole = ({ name, role }) => ["guard", role ?? `rule-${name}`].includes(request.role);
    const given = isGiven(policy, request);
    const isFine =
      given ||
      policy.allow.filter(isItsRole).some((rule) => isExcused(policy, rule, notes, request, allowsSlashes));
    expect(
      isFine,
      `the key's holder got ${JSON.stringify(request)}, with the notes\n${notes.join("\n")}\n`,
    ).toBe(true);
    counts[given ? "given" : "excused"]++;
  }
  counts.policies++;
}

test("for random policies, each admitted job is served, and the key's holder gets no more than set-up says", async () => {
  const property = fc.asyncProperty(policies, fc.noShrink(fc.integer({ min: 1, max: 2 ** 30 })), expectHeld);
  // A policy takes about a hundred requests, where the other properties take none.
  await fc.assert(property, { ...RUNS, numRuns: Math.ceil(RUNS.numRuns / 8) });
  if (process.env.FUZZ_RUNS) console.log(counts);
  expect(Math.min(...Object.values(counts))).toBeGreaterThan(0);
});

const ENVIRONMENT = { A: "secret/${environment}#key" };
const REF = { A: "secret/${ref}#key" };
const WORKFLOW = { A: "secret/${workflow}#key" };
const REPOSITORY = { A: "secret/${repository}#key" };
const issue = (post) => ({ vault: "pki/issue/web", post });

/** Sets the pool up with this rule as the last. `may` logs in with claims that meet the role's bounds, but for those given. */
async function withRule(rule, { allow = [], ...rest } = {}) {
  const policy = pool.load({ ...rest, allow: [...allow, { name: "it", repository: "acme/app", ...rule }] });
  const notes = (await pool.setUp(policy)).filter((note) => note.startsWith('Rule "it"'));
  const may = async (claims, path, body?) => {
    const { name, bound } = (await pool.roles()).find(
      (role) => role.name === (rule.run_key ? "guard" : "rule-it"),
    );
    const honest = Object.entries(bound).map(([claim, values]) => [claim, [values].flat()[0]]);
    return pool.may(
      await pool.logIn(name, { ...Object.fromEntries(honest), ...claims }),
      apiPathOf(path),
      body,
    );
  };
  return { policy, notes, may };
}

test.each([
  [{ environment: ["staging", "review/*"] }, "staging", "production"],
  [{ environment: ["staging", "review/**"] }, "staging", "review"],
  [{ environment: ["staging", "review/production"] }, "staging", "production"],
  [{ environment: ["{staging,production}", "!production"] }, "staging", "production"],
  [{ environment: ["staging", "a:b"] }, "staging", "a:b"],
  [{ environment: "straße" }, "Straße", "STRASSE"],
  [{ job: ["build", "deploy/*"] }, "build", "deploy"],
  [{ workflow: ["ci.yml", "other/ci/.github/workflows/*"] }, "ci.yml", "cd.yml"],
  [{ workflow: ["Acme/App/.github/workflows/ci.yml", "acme/app/dynamic/pages/*"] }, "ci.yml", "cd.yml"],
  [{ origin: undefined }, "internal", "INTERNAL"],
  [{ origin: ["**", "!fork"] }, "dependabot", "unknown"],
  [{ visibility: "p*" }, "private", "production"],
])("with %j, the key reads the path of %s and not of %s, and there is no gap", async (rule, given, other) => {
  const [fact] = Object.keys(rule);
  const { may, notes } = await withRule({ ...rule, secrets: { A: `secret/\${${fact}}#key` } });
  const reads = (value) => may({ [fact]: value }, `secret/${value}`);
  expect([await reads(given), await reads(other), notes]).toEqual([true, false, []]);
});

test.each(
  [
    [
      { ref: ["refs/heads/dev", "refs/heads/main/**"], secrets: REF },
      { ref_name: "main" },
      "secret/refs/heads/main",
    ],
    [
      { ref: ["refs/heads/dev", "**/x/heads/main"], secrets: REF },
      { ref_name: "main" },
      "secret/refs/heads/main",
    ],
    [
      { repository: ["acme/app", "acme/web/**"], secrets: REPOSITORY },
      { repository_name: "web" },
      "secret/acme/web",
    ],
    [
      { actor: "alice", secrets: { A: "secret/${triggering_actor}#key" } },
      { triggering_actor: "bob" },
      "secret/bob",
    ],
    [{ secrets: { A: "secret/${job_workflow}#key" } }, { job_workflow: "fixed" }, "secret/fixed"],
    [{ repository_id: ["{1001,1002}", "!1002"], run_key: true }, {}, "secret/runs/1002/7/key"],
    [{ secrets: { A: issue({}) } }, {}, "pki/issue/web", { common_name: "evil.example" }],
    [
      { secrets: { A: issue({ common_name: "${pool}.example" }) } },
      {},
      "pki/issue/web",
      { common_name: "a.example" },
    ],
    [
      { secrets: { A: issue({ common_name: "${job}.ci.example" }) } },
      {},
      "pki/issue/web",
      { common_name: "a.example" },
    ],
  ].map(([rule, claims, path, body]) => ({ rule, claims, path, body })),
)("$rule does not open $path", async ({ rule, claims, path, body }) => {
  expect(await (await withRule(rule)).may(claims, path, body)).toBe(false);
});

const FORKS = { origin: ["internal", "fork"], secrets: { OWN: "secret/fixed#key" } };
const GITLAB = { gitlab: { executor: "podman" } };

test.each(
  [
    ["any text where its environment has a wildcard", { environment: "stag*", secrets: ENVIRONMENT }],
    [
      'the jobs that go to "no" first',
      { secrets: ENVIRONMENT },
      { deny: [{ name: "no", environment: "production" }] },
    ],
    [
      'the jobs that go to "no" first',
      { secrets: REPOSITORY },
      { deny: [{ name: "no", repository: "acme/*" }] },
    ],
    [
      'the jobs that go to "old" first',
      { repository: "acme/*", secrets: REPOSITORY },
      { allow: [{ name: "old", repository: "acme/web" }] },
    ],
    ["may refuse every workflow", { workflow: ["ci.yml", "!acme/app/**"], secrets: REPOSITORY }],
    ["may refuse every ref", { ref: ["refs/tags/v*", "!refs/tags/*"], secrets: REPOSITORY }],
    [
      "Name workflows by their files",
      { repository: "acme/*", workflow: "acme/app/.github/workflows/ci.yml", secrets: WORKFLOW },
    ],
    [
      "a repository that is put together",
      { repository: ["acme/team/app", "other/app"], secrets: { A: "secret/${repository_owner}#key" } },
      GITLAB,
    ],
    [
      "with a - in its repository",
      { repository: ["acme/app", "acme/team/app"], secrets: REPOSITORY },
      GITLAB,
    ],
    [
      "the paths of the groups above its own",
      { repository: "acme/**", export_token: true, secrets: { A: "secret/${repository_owner}#key" } },
      GITLAB,
    ],
    ["the shared secrets' paths for each origin", FORKS, { secrets: { A: "secret/${origin}#key" } }],
    [
      "for any environment, since a job of another",
      { ...FORKS, environment: ["staging", "review/*"] },
      { secrets: ENVIRONMENT },
    ],
    ["the mounts of A are of different kinds", { secrets: { A: "kv-${environment}/app#key" } }],
    ["turn the path of A into a pattern", { secrets: { A: "secret/x*${environment}#key" } }],
    ["combine the fields", { secrets: { A: issue({ ttl: "1h" }), B: issue({ common_name: "a.example" }) } }],
    ["logs in to the role by-hand", { role: "by-hand" }],
  ].map(([note, rule, rest]) => ({ note, rule, rest })),
)("set-up says $note", async ({ note, rule, rest }) => {
  expect((await withRule(rule, rest)).notes.join("\n")).toContain(note);
});

test.each([
  { deny: [{ actor: "mallory" }, { environment: "**" }, { action: "evil/*" }, { repository: "other/*" }] },
  { deny: [{ team: "acme/interns" }, { ref: "refs/tags/**" }, { label: "hold" }] },
  { allow: [{ name: "tags", repository: "acme/*", ref: "refs/tags/*" }] },
  { allow: [{ name: "same", repository: "acme/app", secrets: REPOSITORY }] },
])("%j leaves a job for each path, so there is no gap", async (rest) => {
  const rule = { repository: ["{acme,other}/app", "!other/app"], secrets: REPOSITORY };
  expect((await withRule(rule, rest)).notes).toEqual([]);
});

test.each([
  [{ repository: "a/b/c/d/e/f/g/h", secrets: FORKS.secrets }, GITLAB, { repository: "a/b/c/d/e/f/g/h" }],
  [
    { ...FORKS, ref: ["refs/heads/main", "refs/pull/*/merge"] },
    { secrets: REF },
    { origin: "fork", ref: "refs/pull/1/merge" },
  ],
  [{ environment: "staging", secrets: { A: "kv-${environment}/app#key" } }, {}, { environment: "sTaGing" }],
  [{ secrets: { A: issue({ common_name: "a.example" }), B: issue({ common_name: "${job}" }) } }, {}, {}],
])("%j serves its job", async (written, rest, facts) => {
  const { policy } = await withRule(written, rest);
  const [[rule], job] = [policy.allow, { ...PLAIN_JOB, repository: "acme/app", ...facts }];
  const requests = Object.values(secretsFor(policy, rule, job)).map((each) =>
    fillReference(each, job, "held"),
  );
  await expectServed(policy, { rule, job, requests });
});

test("0.2.0 still serves a fork's job whose environment fits no shared path", async () => {
  const { policy } = await withRule(
    { ...FORKS, environment: ["staging", "review/*"] },
    { secrets: ENVIRONMENT },
  );
  const job = { ...PLAIN_JOB, repository: "acme/app", origin: "fork", environment: "review/1" };
  const { role, claims } = released.applicantFor(policy, job, policy.allow[0]);
  expect(await pool.may(await pool.logIn(role, claims), "secret/data/fixed")).toBe(true);
});

test("an included document's path that Vault would read as a pattern is refused", async () => {
  const policy = {
    ...pool.load({ allow: [{ repository: "acme/app" }] }),
    include: [{ vault: "secret/rules*" }],
  };
  await expect(pool.setUp(policy)).rejects.toThrow("Vault would read it as a pattern");
});
