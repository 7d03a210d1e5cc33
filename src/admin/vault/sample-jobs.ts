import type { Claims } from "../../identity/claims";
import { splitRepository, type FactName, type Job } from "../../job";
import { decidingRule, wantedBy } from "../../policy/decide";
import { exampleOf } from "../../policy/example";
import { FIELD_NAMES, FIELDS, type FieldName } from "../../policy/fields";
import { takes } from "../../policy/needs";
import type { Policy, Rule, Rules } from "../../policy/policy";
import { insertsOf } from "../../secrets/path";
import { factsInPaths, fitsInPath, hasOwnGrant } from "../../stores/vault/grant";
import type { Mount } from "../../stores/vault/mounts";
import type { Browser } from "./browser";
import { discover } from "./spellings";
import { boundOf, FEW_VALUES, fieldOf, formsOf, globsOf, isRepositoryClaim, ownWorkflows } from "./templates";

type Facts = Partial<Record<FactName, string>>;

/** Stands where the rule has a wildcard. No real name holds it. */
export const ANY = "any0f7c1e";

/** The claims for a repository's owner or groups, such as `group_2`, and those for its name, such as `project_2`. */
const GROUP_CLAIM = /^repository_owner$|^group_/;
const NAME_CLAIM = /^repository_name$|^project_/;
/** Captures `acme/app` of `secret/repos/acme/app/npm`. A segment with a `${fact}` does not match. */
const REPOSITORY_IN_PATH = /\/repos\/([^/$]+\/[^/$]+)\//;

function valuesOf(rule: Rule, fact: FactName): string[] | undefined {
  const field = fieldOf(fact) as FieldName;
  if (!(field in FIELDS) || !wantedBy(rule, field)) return undefined;
  const few = FEW_VALUES[field]?.filter((value) => takes(rule, field, value));
  const globs = few ?? globsOf(rule, field) ?? [];
  // A workflow's pattern can be its whole path, and its fact is the file's name.
  const files = field === "workflow" ? ownWorkflows(rule).map(([, file]) => file) : [];
  const named = files.length > 0 ? [...globs.filter((glob) => !glob.includes("/")), ...files] : globs;
  return named.map((glob) => (glob === "**" && DEFAULTS[fact]) || glob.replace(/\*+/g, ANY));
}

const DEFAULTS: Facts = { repository: `${ANY}/${ANY}`, ref: `refs/heads/${ANY}` };

/** `${repository_owner}` and `${repository_name}` are both cut from the fact `repository`. */
const factOf = (insert: string): FactName =>
  ["repository_owner", "repository_name"].includes(insert) ? "repository" : (insert as FactName);

/** A role is bound to the facts in all of its rule's paths, so every login needs a value for each. */
function forTheLogin(policy: Policy, rule: Rule): Facts {
  const facts = factsInPaths(policy, rule).map(factOf);
  const valueOf = (fact: FactName): string | undefined =>
    valuesOf(rule, fact)?.find((value) => fitsInPath(fact, value));
  return Object.fromEntries(facts.map((fact) => [fact, valueOf(fact) ?? DEFAULTS[fact] ?? ANY]));
}

/** The rules that decide before this one, on these facts alone. */
function rulesBefore(policy: Policy, rule: Rule, facts: string[]): Rules {
  const restsOnThem = (each: Rule): boolean =>
    FIELD_NAMES.every((field) => !each[field] || facts.includes(field));
  return { ...policy, allow: policy.allow.slice(0, policy.allow.indexOf(rule)).filter(restsOnThem) };
}

/** One job for each choice among the values that decide the path and the tier. */
function combinations(rule: Rule, inPath: FactName[]): Facts[] {
  const isPullRequest = globsOf(rule, "ref")?.every((glob) => glob.startsWith("refs/pull/"));
  const fields = new Set<FactName>([
    "repository",
    "repository_id",
    "repository_owner_id",
    "origin",
    "event",
    "environment",
    ...inPath,
  ]);
  let all: Facts[] = [{ event: isPullRequest ? "pull_request" : "push" }];
  for (const field of fields) {
    const isNeeded = inPath.includes(field) || field === "repository";
    const values = valuesOf(rule, field) ?? (isNeeded ? [DEFAULTS[field] ?? ANY] : undefined);
    if (values)
      all = all.flatMap((facts) => [...new Set(values)].map((value) => ({ ...facts, [field]: value })));
  }
  return all;
}

/** The facts with the values that a folder in Vault gave to their claims. */
function withClaims(facts: Facts, claims: Claims): Facts {
  const { ref_kind: kind, ref_name: refName, ...others } = claims;
  const entries = Object.entries(others);
  const groups = entries.filter(([claim]) => GROUP_CLAIM.test(claim)).map(([, value]) => value);
  const name = entries.find(([claim]) => NAME_CLAIM.test(claim))?.[1];
  const own = splitRepository(exampleOf(facts));
  return {
    ...facts,
    ...Object.fromEntries(entries.filter(([claim]) => !isRepositoryClaim(claim))),
    ...(kind && { ref: `refs/${kind}/${refName}` }),
    repository: `${groups.join("/") || own.owner}/${name ?? own.name}`,
  };
}

/** A rule ignores case, so the platform may well spell these as a fixed path does. */
function spelledAsIn(path: string, facts: Facts): Facts {
  const spell = (value: string): string => {
    const at = path.toLowerCase().indexOf(`/${value.toLowerCase()}/`);
    return at < 0 ? value : path.slice(at + 1, at + 1 + value.length);
  };
  const { repository = "", environment } = facts;
  // A rule that names its repository by id is taken to mean the one in the path.
  const named = repository === DEFAULTS.repository ? REPOSITORY_IN_PATH.exec(path)?.[1] : undefined;
  return { ...facts, repository: named ?? spell(repository), environment: environment && spell(environment) };
}

/**
 * Jobs that stand for all that the rule gives this secret. Where its path has a fact, they have the values that
 * the rule names and those that Vault has a folder for. A wildcard for which Vault has none is left as ANY.
 */
export async function sampleJobs(
  policy: Policy,
  rule: Rule,
  path: string,
  mount: Mount,
  browser: Browser,
): Promise<Job[]> {
  const inserts = insertsOf(path).filter((fact) => fact !== "pool");
  const inPath = inserts.map(factOf);
  const forms = inPath.length > 0 ? formsOf(policy, rule, path) : [];
  const found = await Promise.all(
    forms.map((form) => discover(browser, mount, form, (claim) => boundOf(policy, rule, claim))),
  );
  const pathFacts = (facts: Facts): string => inPath.map((fact) => facts[fact]).join("\n");
  const isAdmitted = (facts: Facts): boolean =>
    inPath.every((fact) => !(fact in FIELDS) || takes(rule, fact as FieldName, facts[fact] ?? "")) &&
    !decidingRule(rulesBefore(policy, rule, ["repository", "origin", ...inPath]), exampleOf(facts));
  const jobs = combinations(rule, inPath).flatMap((facts) => {
    const isOpen = pathFacts(facts).includes(ANY);
    const inVault = found
      .flat()
      .map((claims) => withClaims(facts, claims))
      .filter(
        (each) =>
          isAdmitted(each) && (isOpen || pathFacts(each).toLowerCase() === pathFacts(facts).toLowerCase()),
      );
    return inVault.length > 0 ? inVault : [inPath.length > 0 ? facts : spelledAsIn(path, facts)];
  });
  const bound = hasOwnGrant(policy, rule) ? forTheLogin(policy, rule) : {};
  // A value that another of the rule's paths cannot hold is reported there.
  const isUsable = ([fact, value]: [string, string]): boolean =>
    Boolean(value) && (!(fact in bound) || inserts.includes(fact) || fitsInPath(fact, value));
  const given = (facts: Facts): Facts => Object.fromEntries(Object.entries(facts).filter(isUsable));
  return jobs.map((facts) => ({
    ...exampleOf({ ...bound, ...given(facts) }),
    platform: policy.gitlab ? "gitlab" : "github",
  }));
}
