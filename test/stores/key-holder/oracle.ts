// What a policy gives, by `decidingRule` and `fill` alone. Nothing here comes from the code that makes grants.
import { ORIGINS, withoutMalformed } from "../../../src/job";
import { decidingRule, secretsFor } from "../../../src/policy/decide";
import { FIELD_NAMES } from "../../../src/policy/fields";
import { alternatives } from "../../../src/policy/pattern";
import { fill } from "../../../src/secrets/path";

export const PLAIN_JOB = {
  ...{ repository: "q/q", repository_id: "7", repository_owner_id: "7", actor_id: "7", run_id: "7" },
  ...{ ref: "refs/q/q", ref_protected: "false", workflow: "q.yml", event: "q", job: "q", runner: "q" },
  ...{ actor: "q", triggering_actor: null, origin: "internal", visibility: "internal", labels: [] },
  ...{ environment: null, label: null, author: null, author_association: null },
  job_workflow: "q/q/.github/workflows/q.yml@refs/heads/q",
};
const FEW = { origin: ORIGINS, visibility: ["public", "internal", "private"] };

export const fieldOf = (fact) =>
  ({ repository_owner: "repository", repository_name: "repository", triggering_actor: "actor" })[fact] ??
  fact;
export const escape = (text) => text.replace(/[^\w*]/g, "\\$&");
export const globsIn = (patterns = []) =>
  patterns.filter((each) => !each.startsWith("!")).flatMap(alternatives);

/** Whether a platform could start this job. */
export function isPossible(policy, job) {
  const depth = job.repository.split("/").length;
  return (
    withoutMalformed(job) === job &&
    /^[\w.][\w.-]*(?:\/[\w.][\w.-]*)+$/.test(job.repository) &&
    (depth === 2 || policy.gitlab !== undefined) &&
    Object.entries(FEW).every(([field, values]) => values.includes(job[field])) &&
    !job.workflow.toLowerCase().startsWith(`${job.repository.toLowerCase()}/.github/`) &&
    !Object.values(job).includes("")
  );
}

/** Values for a field that fall on each side of these rules' patterns. */
export function candidates(rules, field) {
  const globs = rules.flatMap((rule) => globsIn(rule[field]));
  if (field in FEW || globs.length === 0) return FEW[field] ?? [PLAIN_JOB[field]];
  const stars = field.endsWith("_id") ? ["7", ""] : ["q", ""];
  const spans = ["", "q/", "q/q/", "refs/", "refs/q/", "refs/heads/q/"];
  const made = globs.flatMap((glob) =>
    stars.flatMap((star) =>
      spans.map((span) => `${glob}/`.replaceAll("**/", span).slice(0, -1).replaceAll("*", star)),
    ),
  );
  const more = field === "workflow" ? made.map((path) => path.replace(/.*\//, "")) : [];
  const flags = field === "ref_protected" ? ["true"] : [];
  return [...new Set([PLAIN_JOB[field], ...made, ...more, ...flags])].filter((value) => value !== "");
}

/** Each way to give the template's facts values, so that it reads as the text. */
export function* readings(template, text, known) {
  const [, before, fact, after] = /^(.*?)\$\{(\w+)\}(.*)$/.exec(template) ?? [];
  if (!fact) return yield* template === text ? [known] : [];
  for (let end = before.length; text.startsWith(before) && end <= text.length; end++) {
    const value = text.slice(before.length, end);
    if ((known[fact] ?? value) === value)
      yield* readings(after, text.slice(end), { ...known, [fact]: value });
  }
}

const searched = new WeakMap();

/** For each field, the candidates that could be a job's and that the rule takes. If there are none, all that could be. */
function choicesFor(policy, rule) {
  const choose = (field) => {
    const jobWith = (value) => ({ ...PLAIN_JOB, [field]: value });
    const all = candidates([...policy.deny, ...policy.allow], field).filter((value) =>
      isPossible(policy, jobWith(value)),
    );
    // These two are also matched together, and a repository can have just a part in a path.
    const isApart = !["repository", "workflow"].includes(field);
    const taken = all.filter((value) => !isApart || admits(rule, field, jobWith(value)));
    return [field, taken.length > 0 ? taken : all];
  };
  if (!searched.has(rule))
    searched.set(rule, Object.fromEntries(FIELD_NAMES.filter((field) => field in PLAIN_JOB).map(choose)));
  return searched.get(rule);
}

/** The jobs with these facts, and any candidate for the rest. */
export function* jobsWith(policy, rule, facts) {
  const { repository, repository_owner: owner, repository_name: name, triggering_actor: other } = facts;
  const choices = { ...choicesFor(policy, rule), ...(other !== undefined && { actor: [other] }) };
  for (const [fact, value] of Object.entries(facts)) choices[fact] = [value];
  const whole = choices.repository.flatMap((each) => {
    const [, groups, last] = /^(.*)\/(.*)$/.exec(each) ?? [];
    if (repository === undefined) return `${owner ?? groups}/${name ?? last}`;
    return each.startsWith(owner === undefined ? "" : `${owner}/`) && each.endsWith(name ?? "") ? each : [];
  });
  choices.repository = [...new Set(whole)];
  function* from([choice, ...rest], job) {
    if (!choice) return yield job;
    for (const value of choice[1]) yield* from(rest, { ...job, [choice[0]]: value });
  }
  const [open, fixed] = [(values) => values.length !== 1, { ...PLAIN_JOB }];
  for (const [field, values] of Object.entries(choices)) fixed[field] = values[0];
  yield* from(
    Object.entries(choices).filter(([, values]) => open(values)),
    fixed,
  );
}

export function filled(template, job, pool) {
  try {
    return fill(template, job, pool);
  } catch {
    return undefined;
  }
}

export const ruleOf = (policy, job) => {
  const rule = decidingRule(policy, job);
  return rule?.kind === "allow" ? rule : undefined;
};
export const referencesOf = (policy, rule) => Object.entries({ ...policy.secrets, ...rule.secrets });
export const runKeyOf = (rule) =>
  rule.run_key ? [["", { path: "secret/runs/${repository_id}/7/key" }]] : [];

/** A rule's run keys are those of all its repositories' runs. */
export const withRun7 = ({ role, path }) =>
  role === "guard" ? path.replace(/^(secret\/runs\/[^/]+)\/[^/]+/, "$1/7") : path;

const sends = ({ post }, body, job, pool) =>
  JSON.stringify(body) ===
  JSON.stringify(
    post && Object.fromEntries(Object.entries(post).map(([key, [value]]) => [key, filled(value, job, pool)])),
  );

/** Whether the policy gives some job this secret, or with a `body` this POST. */
export function isGiven(policy, request) {
  const [path, { body }] = [withRun7(request), request];
  const { pool } = policy;
  for (const rule of policy.allow)
    for (const [name, reference] of [...referencesOf(policy, rule), ...runKeyOf(rule)])
      for (const facts of readings(reference.path, path, { pool }))
        for (const job of jobsWith(policy, rule, facts))
          if (
            ruleOf(policy, job) === rule &&
            isPossible(policy, job) &&
            filled(reference.path, job, pool) === path &&
            sends(reference, body, job, pool) &&
            (name === "" || secretsFor(policy, rule, job)[name] === reference)
          )
            return true;
  return false;
}

/** Whether the rule takes this one fact of the job. */
export const admits = (rule, fact, job) =>
  ruleOf(
    { deny: [], allow: [{ kind: "allow", [fieldOf(fact)]: rule[fieldOf(fact)] }] },
    { ...job, origin: fact === "origin" ? job.origin : "internal", actor: job[fact], triggering_actor: null },
  ) !== undefined;
