import type { Claims } from "../../identity/claims";
import { ORIGINS } from "../../job";
import { wantedBy } from "../../policy/decide";
import type { FieldName } from "../../policy/fields";
import { takes, vaultSecretsOf } from "../../policy/needs";
import { anyCase } from "../../policy/pattern";
import type { Policy, Rule } from "../../policy/policy";
import { insertsOf, replaceInserts } from "../../secrets/path";
import { NO_VALUE } from "../../stores/vault/grant";
import { rivalsOf, rulesBefore, unmetFields } from "./rivals";
import type { Bounds } from "./spellings";
import { fieldOf, globsOf, includes, ownWorkflows, shapesOf } from "./templates";

// Where Vault cannot be as narrow as a rule, in the words of set-up's notes. The key's holder chooses the claims, and
// Vault holds each to a list of its own. test/stores/vault-key-holder.test.ts looks for what these notes leave out.

const KEY = "the pool's key can";
const MOST_NAMED = 5;

const a = (field: string): string => `${/^[aeiou]/.test(field) ? "an" : "a"} ${field}`;
const patternsOf = (rule: Rule, field: string): string[] | undefined => wantedBy(rule, field as FieldName);

export const takesOtherOrigins = (rule: Rule): boolean =>
  ORIGINS.some((origin) => origin !== "internal" && takes(rule, "origin", origin));

/** Whether each choice of one glob for each claim lies within one shape. `a/x` and `b/y` also allow `a/y`. */
function isCovered([claim, ...rest]: string[], shapes: Claims[], boundFor: Bounds): boolean {
  if (claim === undefined || shapes.length === 0) return shapes.length > 0;
  const { globs, ignoresCase } = boundFor(claim);
  const fold = (text = ""): string => (ignoresCase ? anyCase(text) : text);
  const within = (glob: string): Claims[] =>
    shapes.filter((shape) => includes(fold(shape[claim]), fold(glob)));
  return globs.every((glob) => glob === NO_VALUE || isCovered(rest, within(glob), boundFor));
}

/** The advice, if the parts of different patterns can be put together in this form. */
function mixedUp(policy: Policy, rule: Rule, field: string, form: string, boundFor: Bounds): string | false {
  const claims = [...new Set(insertsOf(form))].filter((claim) => fieldOf(claim) === field);
  if (field === "workflow") {
    const repositories = (globsOf(rule, "repository") ?? ["*/*"]).map(anyCase);
    const isForAll = ([own]: [string, string]): boolean =>
      own === "*/*" || repositories.every((glob) => !glob.includes("**") && includes(own, glob));
    return !ownWorkflows(rule).every(isForAll) && "Name workflows by their files";
  }
  if (field !== "repository" && field !== "ref") return false;
  // `${repository_owner}` of `acme/team/app` is not `acme`, so only the shapes of this form's depth count.
  const depth = Math.max(...claims.map((claim) => Number(/\d/.exec(claim)?.[0] ?? 1)));
  const shapes = shapesOf(policy, rule, field).filter((shape) => Object.keys(shape).length === depth + 1);
  const each = field === "ref" ? "kind of ref" : "owner";
  return !isCovered(claims, shapes, boundFor) && `Write a rule for each ${each}`;
}

/** Vault cannot tell whether a name and an id belong together. */
const TIED: Partial<Record<string, string[]>> = {
  repository: ["repository_id", "repository_owner_id"],
  repository_id: ["repository", "repository_owner_id"],
  repository_owner_id: ["repository", "repository_id"],
  actor: ["actor_id"],
  actor_id: ["actor"],
};

function fieldGaps(policy: Policy, rule: Rule, field: string, form: string, boundFor: Bounds): string[] {
  const patterns = patternsOf(rule, field);
  if (!patterns) return [`${KEY} read its paths for any ${field}, since the rule names none`];
  const claims = insertsOf(form).filter((claim) => fieldOf(claim) === field);
  const globs = claims.flatMap((claim) => boundFor(claim).globs);
  const isWild = globs.some((glob) => glob.includes("*"));
  // Plain values that are taken away are not granted. A workflow's two spellings hide them.
  const mayExcept =
    field === "workflow" ||
    globsOf(rule, field as FieldName)
      ?.join()
      .includes("*");
  const advice = mixedUp(policy, rule, field, form, boundFor);
  return [
    isWild &&
      `${KEY} put any text where its ${field} has a wildcard, even none, and a / unless the server forbids that`,
    field !== "origin" &&
      mayExcept &&
      patterns.some((pattern) => pattern.startsWith("!")) &&
      `Vault knows no exceptions, so ${KEY} also read the paths of ${a(field)} that a !pattern refuses`,
    advice &&
      `${KEY} also read the paths of ${a(field)} that is put together from the parts of different patterns. ${advice}`,
    globs.includes(NO_VALUE) && `${KEY} also read its paths with a ${NO_VALUE} in its ${field}`,
    isWild &&
      TIED[field]?.some((other) => patternsOf(rule, other)) &&
      `Vault cannot tie a name to an id, so ${KEY} read the paths of every ${field} that the pattern matches`,
  ].filter((note) => typeof note === "string");
}

/** A final `*`, or a `+` between slashes, where a NUL stands for a claim that can be empty or hold a slash. */
const BECOMES_PATTERN = /\*\0+$|[/\0]\+(?:[/\0]|$)|^\+\0/;

/** The gaps that the facts in one secret's path leave. */
export function formGaps(policy: Policy, rule: Rule, name: string, form: string, boundFor: Bounds): string[] {
  const fields = [...new Set(insertsOf(form).map(fieldOf))];
  const loosest = replaceInserts(form, (claim) => (boundFor(claim).globs.join().includes("*") ? "\0" : "x"));
  return [
    ...fields.flatMap((field) => fieldGaps(policy, rule, field, form, boundFor)),
    ...(BECOMES_PATTERN.test(loosest)
      ? [`${KEY} turn the path of ${name} into a pattern, and read all that matches. Take out its * or +`]
      : []),
  ];
}

/** A path with these fields in it is granted even if the rules `before` leave no job to read it. */
export function rivalGaps(policy: Policy, rule: Rule, before: Rule[], inPath: string[]): string[] {
  const rivals = rivalsOf(policy, rule, before, inPath);
  const names = rivals.slice(0, MOST_NAMED).map(({ name }) => `"${name}"`);
  const all = `${names.join(", ")}${rivals.length > MOST_NAMED ? " or another rule" : ""}`;
  return [
    ...(rivals.length > 0
      ? [`Vault knows no exceptions, so ${KEY} also read its paths for the jobs that go to ${all} first`]
      : []),
    ...unmetFields(policy, rule).map(
      (field) => `it may refuse every ${field}, but ${KEY} read its paths all the same`,
    ),
  ];
}

/** Run keys are kept by the repository's id, which only a rule can tell set-up. */
function runKeyGaps(policy: Policy, rule: Rule): string[] {
  if (!rule.run_key) return [];
  return (globsOf(rule, "repository_id") ?? ["*"]).join().includes("*")
    ? [`${KEY} read the run keys of every repository on the mount. Give the rule a repository_id`]
    : rivalGaps(
        policy,
        rule,
        rulesBefore(policy, rule, (other) => other.run_key === true),
        ["repository_id"],
      );
}

export const asNotes = (rule: Rule, gaps: string[]): string[] =>
  [...new Set(gaps)].map((gap) => `Rule "${rule.name}": ${gap}.`);

/** The gaps outside the rules' own roles: in the guard's, and in those that an admin wrote. */
export const otherRolesNotes = (policy: Policy): string[] =>
  policy.allow.flatMap((rule) =>
    asNotes(rule, [
      ...runKeyGaps(policy, rule),
      ...(rule.role === undefined
        ? []
        : [
            `it logs in to the role ${rule.role}, which set-up does not limit. The pool's key has all its rights`,
          ]),
    ]),
  );

/** Nearly every rule has this gap and none can close it, so it is said once for the pool. */
export const wholeSecretsNotes = (policy: Policy): string[] =>
  policy.allow.some((rule) => vaultSecretsOf(policy, rule).some(([, { key, version }]) => key ?? version))
    ? [`Vault grants whole secrets, so ${KEY} read every key and version of those that the rules name.`]
    : [];
