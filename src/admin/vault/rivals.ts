import { withoutMalformed, type Job } from "../../job";
import { evaluate, failures, wantedBy } from "../../policy/decide";
import { exampleOf } from "../../policy/example";
import { FIELD_NAMES, type FieldName } from "../../policy/fields";
import { takes } from "../../policy/needs";
import { alternatives } from "../../policy/pattern";
import type { Policy, Rule } from "../../policy/policy";
import { FEW_VALUES, globsOf, includes, mayMeet } from "./templates";

// A role grants a rule's paths, though a `deny` rule or an earlier rule may take the jobs that would have read them.
// Such a rule is harmless if the same path can still be reached by a job that differs in a fact outside the path.

/** Only a wildcard matches it, and it can be a name or an id. */
const FRESH = "9081726354";
/** What a globstar and the slash after it can stand for, so that a repository, a ref or a workflow is whole. */
const SPANS = ["", "_/", "_/_/", "refs/_/", "refs/_/_/", "_/_/_@refs/_/_/"].map((span) =>
  span.replaceAll("_", FRESH),
);

const WITH_SLASHES: FieldName[] = ["repository", "ref", "base_ref", "job_workflow"];
/** A job need have none of these. */
const OPTIONAL: FieldName[] = ["action", "environment", "label", "author", "author_association", "base_ref"];

const jobWith = (field: FieldName, value: string): Job =>
  withoutMalformed(exampleOf(field === "team" ? { team: [value] } : { [field]: value }));

const fails = (rule: Rule, field: FieldName, job: Job): boolean =>
  failures(evaluate(rule, job)).some((failure) => failure.field === field);

/** Jobs that meet the rule in this one field, with values that other rules are least likely to name. */
function witnesses(policy: Policy, rule: Rule, field: FieldName): Job[] {
  if (!rule[field] && OPTIONAL.includes(field)) return [exampleOf({})];
  const globs = globsOf(rule, field) ?? ["**"];
  const few = field === "ref_protected" ? ["true", "false"] : FEW_VALUES[field];
  const values = globs.flatMap((glob) =>
    (WITH_SLASHES.includes(field) ? SPANS : SPANS.slice(0, 2)).map((span) =>
      `${glob}/`.replaceAll("**/", span).slice(0, -1).replaceAll("*", FRESH),
    ),
  );
  const isWhole = (value: string): boolean => {
    const { length } = value.split("/");
    return value !== "" && (field !== "repository" || length === 2 || (length > 2 && Boolean(policy.gitlab)));
  };
  return [...new Set(few ?? values)]
    .filter(isWhole)
    .map((value) => jobWith(field, value))
    .filter((job) => !job.unknown && !fails(rule, field, job));
}

/** Whether no `!pattern` can refuse this workflow, whichever repository's it is. */
function isInAnyRepository({ workflow = [] }: Rule, job: Job): boolean {
  const fileOf = (path: string): string => path.replace(/^.*\//s, "");
  const refused = workflow.flatMap((pattern) =>
    pattern.startsWith("!") ? alternatives(pattern.slice(1)) : [],
  );
  return !refused.some((glob) => includes(fileOf(glob), fileOf(job.workflow ?? "")));
}

/** The fields for which no value was found that the rule takes, as with `[acme/app, "!acme/*"]`. */
export const unmetFields = (policy: Policy, rule: Rule): FieldName[] =>
  FIELD_NAMES.filter(
    (field) =>
      rule[field] &&
      !witnesses(policy, rule, field).some((job) => field !== "workflow" || isInAnyRepository(rule, job)),
  );

/** Whether the other rule could match one of the rule's values for the field. */
function mayShare(rule: Rule, other: Rule, field: FieldName): boolean {
  const [own, theirs] = [globsOf(rule, field), globsOf(other, field)];
  if (!own || !theirs || hasTwoSpellings(field, rule, other)) return true;
  // To a `deny` rule, the origin `unknown` could be any.
  if (field === "origin" && other.kind === "deny" && takes(rule, field, "unknown")) return true;
  return own.some((glob) => theirs.some((each) => mayMeet(glob, each)));
}

/** A workflow is matched by its name and by its path, which has the job's repository in it. */
const hasTwoSpellings = (field: FieldName, ...rules: Rule[]): boolean =>
  field === "workflow" && rules.some((rule) => /\/|\*\*/.test(rule.workflow?.join() ?? ""));

/** The rules that decide before this one, less those that give their jobs the same. */
export const rulesBefore = (policy: Policy, rule: Rule, givesSame: (other: Rule) => boolean): Rule[] => [
  ...policy.deny,
  ...policy.allow.slice(0, policy.allow.indexOf(rule)).filter((other) => !givesSame(other)),
];

/** The rules that may leave no job of this one to read some path with these fields in it. In doubt, a rule is among them. */
export function rivalsOf(policy: Policy, rule: Rule, before: Rule[], inPath: string[]): Rule[] {
  const isInPath = (field: FieldName): boolean => inPath.includes(field);
  let rivals = before.filter((other) =>
    FIELD_NAMES.every(
      (field) => !(isInPath(field) || field === "repository") || mayShare(rule, other, field),
    ),
  );
  for (const field of FIELD_NAMES.filter((each) => !isInPath(each))) {
    if (!rivals.some((other) => wantedBy(other, field))) continue;
    const left = witnesses(policy, rule, field).map((job) =>
      rivals.filter((other) => hasTwoSpellings(field, rule, other) || !fails(other, field, job)),
    );
    rivals = left.sort((a, b) => a.length - b.length)[0] ?? rivals;
  }
  return rivals;
}
