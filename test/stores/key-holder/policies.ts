// Random policies, from few enough words that their rules and paths often meet.
import fc from "fast-check";

const words = (text) => text.trim().split(/\s+/);

const REPOSITORIES = words(`
  acme/app acme/web Acme/App other/app other/web acme/* */app acme/a* acme/** ** **/web acme/**/app acme/app/**
  {acme,other}/app acme/{app,web} acme/a**p !acme/web !*/app !acme/a*`);
const NESTED = words("acme/team/app acme/team/* other/*/web acme/**/team/app a/b/c/d/e/f/g/h !acme/team/**");
const NAMES = words(`
  staging production Staging review/* review/** production/** **/production review/production stag* *ing * ** s**g
  {staging,review/*} straße a+b a:b !production !stag* !review/*`);
const LOGINS = words("alice Bob a* * team/* {alice,carol} !alice");
const IDS = words("1001 1002 10* * {1001,2001} !1002");

const PATTERNS = {
  environment: NAMES,
  label: NAMES,
  job: NAMES,
  runner: NAMES,
  event: words("push pull_request pull_* ** !push"),
  actor: LOGINS,
  author: LOGINS,
  actor_id: IDS,
  repository_id: IDS,
  repository_owner_id: IDS,
  origin: words("internal Internal fork unknown ** *n* {internal,dependabot} !fork"),
  visibility: words("public Private p* * !public"),
  ref_protected: words("true false * !false"),
  author_association: words("MEMBER owner *CONTRIBUTOR !OWNER"),
  job_workflow: words("acme/ci/.github/workflows/a.yml@** **"),
  ref: words(`
    refs/heads/main refs/heads/dev refs/tags/v1 refs/tags/v* refs/heads/* refs/heads/** refs/heads/main/** refs/*/main
    refs/heads/fix/* refs/pull/*/merge **/main **/x/heads/main ** refs/{heads,tags}/v1 refs/a-b/main
    !refs/heads/main !refs/tags/*`),
  workflow: words(`
    ci.yml CI.yml cd.yml c* ** **/ci.yml ci** acme/app/.github/workflows/cd.yml Acme/*/.github/workflows/ci.yml
    other/ci/.github/workflows/* acme/app/dynamic/pages/* acme/app/** !ci.yml !acme/app/.github/workflows/*`),
};

/** What a path can hold of each field, beside the field itself. */
const ALSO = {
  repository: ["repository", "repository_owner", "repository_name", "pool", "run_id"],
  actor: ["triggering_actor"],
};

const PATHS = words(`
  secret/A secret/A secret/x/A/npm secret/A/B secret/A/B old/A/db secret/A-B secret/AB/npm secret/appA secret/fixed
  kv-A/app secret/x*A secret/A+B secret/*/A`);
const POSTS = [
  {},
  { common_name: "a.example" },
  { common_name: "a.example", ttl: "1h" },
  { common_name: "b.example", ttl: "8h" },
  { common_name: "${repository_name}.ci.example" },
  { common_name: "${pool}.example", ttl: "1h" },
  { common_name: "*.example" },
];

const sometimes = (arbitrary, inTen) =>
  fc.oneof({ arbitrary: fc.constant(undefined), weight: 10 - inTen }, { arbitrary, weight: inTen });
const record = (model) => fc.record(model).map((value) => JSON.parse(JSON.stringify(value)));

const patternsFrom = (all) =>
  fc
    .uniqueArray(fc.constantFrom(...all), { minLength: 1, maxLength: 3 })
    .filter((list) => list.some((pattern) => !pattern.startsWith("!")));

function policyOn(isGitLab, fields) {
  const fact = fc.constantFrom(
    ...["repository", ...fields, ...fields].flatMap((field) => [field, ...(ALSO[field] ?? [])]).slice(1),
    ...fields,
  );
  const pathFrom = (forms) =>
    fc
      .tuple(fc.constantFrom(...forms), fact, fact)
      .map(([form, a, b]) => form.replace(/[AB]/g, (mark) => `\${${mark === "A" ? a : b}}`));
  const read = pathFrom(PATHS).map((path) => `${path}#key`);
  const post = record({ vault: pathFrom(["pki/issue/web", "pki/sign/A"]), post: fc.constantFrom(...POSTS) });
  const secret = fc.oneof({ arbitrary: read, weight: 5 }, { arbitrary: post, weight: 1 });
  const twoPosts = record({ A: fc.constantFrom(...POSTS), B: fc.constantFrom(...POSTS) }).map(({ A, B }) => ({
    A: { vault: "pki/issue/web", post: A },
    B: { vault: "pki/issue/web", post: B },
  }));
  const repository = patternsFrom([...REPOSITORIES, ...(isGitLab ? [...NESTED, ...NESTED] : [])]);
  const matching = (inTen) =>
    Object.fromEntries(fields.map((field) => [field, sometimes(patternsFrom(PATTERNS[field]), inTen)]));
  const allow = record({
    repository: sometimes(repository, 9),
    ...matching(7),
    secrets: sometimes(
      fc.oneof(
        { arbitrary: record({ A: secret, B: sometimes(secret, 3) }), weight: 15 },
        { arbitrary: twoPosts, weight: 1 },
      ),
      9,
    ),
    role: sometimes(fc.constant("by-hand"), 1),
    run_key: sometimes(fc.constant(true), 2),
    export_token: sometimes(fc.constant(true), 1),
  }).filter((rule) => rule.repository ?? rule.repository_id ?? rule.repository_owner_id);
  const deny = record({ repository: sometimes(repository, 5), ...matching(5) }).filter(
    (rule) => Object.keys(rule).length > 0,
  );
  const named = (prefix) => (rules) => rules.map((rule, index) => ({ name: prefix + index, ...rule }));
  return record({
    gitlab: fc.constant(isGitLab ? { executor: "podman" } : undefined),
    secrets: sometimes(record({ SHARED: read }), 4),
    deny: sometimes(fc.array(deny, { minLength: 1, maxLength: 2 }).map(named("no")), 3),
    allow: fc.array(allow, { minLength: 1, maxLength: 3 }).map(named("yes")),
  });
}

const FAVOURED = words("environment environment ref ref workflow origin origin origin repository_id");

export const policies = fc
  .tuple(
    fc.constantFrom(false, false, false, true),
    fc.uniqueArray(fc.constantFrom(...Object.keys(PATTERNS), ...FAVOURED), { minLength: 1, maxLength: 2 }),
  )
  // GitLab has no workflows.
  .filter(([isGitLab, fields]) => !(isGitLab && fields.includes("workflow")))
  .chain(([isGitLab, fields]) => policyOn(isGitLab, fields));
