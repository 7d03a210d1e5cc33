import { Fault } from "../../base/fault";
import type { FieldName } from "../../policy/fields";
import { logsIn, takes, vaultSecretsOf } from "../../policy/needs";
import type { Policy, Rule } from "../../policy/policy";
import { insertsOf, replaceInserts } from "../../secrets/path";
import type { Reference } from "../../secrets/reference";
import { hasOwnGrant, roleOf } from "../../stores/vault/grant";
import type { Grant } from "../../stores/vault/layout";
import { apiPath, type Mount } from "../../stores/vault/mounts";
import type { Browser } from "./browser";
import {
  allows,
  boundOf,
  discover,
  formsOf,
  globsOf,
  hasSeveralShapes,
  isRepositoryClaim,
  templatedMounts,
  type Bound,
} from "./templates";

/** What Vault is to let one rule do. */
export interface RuleGrant {
  role: string;
  /** Each path has `${claim}` where it has a fact. */
  grants: Grant[];
  boundClaims: Record<string, string[]>;
  /** Its token only ever reads KV, and so need not be stored or revoked. */
  onlyKv: boolean;
  /** Where Vault cannot be as narrow as the rule. */
  notes: string[];
}

/** Gives the mount of a path, and whether that is only assumed. */
export type MountFinder = (path: string) => Promise<Mount & { assumed?: true }>;

/** A final `*`, a `+` segment or `{{`. In a Vault policy `secret/+/npm` would grant more than that one path. */
const POLICY_SYNTAX = /\*$|(?:^|\/)\+(?:\/|$)|\{\{/;
/** A POST's value that Vault cannot pin: one with a fact, as in `${ref}`, or with a `*` at either end, a wildcard. */
const OPEN_VALUE = /\$\{|^\*|\*$/;
/** Such as `sys/mounts` and `auth/token/create`. */
const VAULTS_OWN_PATH = /^(?:sys|auth|identity)\//;
/** Vault takes 1,000 strings in one request. */
const MOST_GUESSES = 300;

/**
 * Vault compares a claim's case, and a rule ignores it. So the usual spellings are listed: for `my-App`, also
 * `my-app`, `My-app`, `My-App` and `MY-APP`.
 */
function spellingsOf({ globs, ignoresCase }: Bound): string[] {
  if (!ignoresCase) return globs;
  const capital = (letter: string): string => letter.toUpperCase();
  const guesses = globs.flatMap((glob) => {
    const lower = glob.toLowerCase();
    return [
      glob,
      lower,
      lower.replace(/^[a-z]/, capital),
      lower.replace(/\b[a-z]/g, capital),
      glob.toUpperCase(),
    ];
  });
  return new Set(guesses).size > MOST_GUESSES ? globs : guesses;
}

/** Vault's one wildcard is `*`, and it also crosses a `/`. */
function identityClaims(policy: Policy, rule: Rule): Record<string, string[]> {
  const fields = (["repository", "repository_id", "repository_owner_id"] as const).flatMap((field) => {
    const globs = globsOf(rule, field)?.map((glob) => glob.toLowerCase().replace(/\*\*\/?/g, "*"));
    return globs ? [[field, [...new Set(globs)]] as const] : [];
  });
  return { pool: [policy.pool ?? ""], rule: [rule.name], ...Object.fromEntries(fields) };
}

/** A POST may send the fields that the rule names. One with a fact in it may have any value. */
function parametersOf({ post }: Reference): Grant[2] {
  const entries = Object.entries(post ?? {}).map(([field, values]) => [
    field,
    values.some((value) => insertsOf(value).length > 0) ? [] : [values.join(",")],
  ]);
  return post && (Object.fromEntries(entries) as Grant[2]);
}

function pathNotes(
  name: string,
  { path, post }: Reference,
  mount: Awaited<ReturnType<MountFinder>>,
): string[] {
  const open = Object.entries(post ?? {}).filter(([, values]) => OPEN_VALUE.test(values.join()));
  return [
    ...(mount.assumed ? [`no mount was found for ${name}, so ${mount.path} is taken for KV v2`] : []),
    ...(VAULTS_OWN_PATH.test(path) ? [`${name} is granted ${path}, which is a part of Vault itself`] : []),
    ...open.map(
      ([field]) =>
        `Vault cannot hold ${field} of ${name} to the value that the rule gives. Limit it in the engine's role`,
    ),
  ];
}

/** The rule's field that a claim is a segment of: `refs/heads/main` is sent as `ref_kind` and `ref_name`. */
function fieldOf(claim: string): string {
  if (isRepositoryClaim(claim)) return "repository";
  return ["ref_kind", "ref_name"].includes(claim) ? "ref" : claim;
}

/** The key's holder chooses the claims, so a claim that the rule leaves open opens every folder that it can name. */
function claimNotes(policy: Policy, rule: Rule, bounds: Map<string, Bound>): string[] {
  const claims = [...bounds.keys()];
  const fields = [...new Set(claims.map(fieldOf))];
  // Vault holds each segment to a list of its own, so `a/x` and `b/y` also allow `a/y`.
  const mixed = fields.filter(
    (field) =>
      claims.filter((claim) => fieldOf(claim) === field && bounds.get(claim)?.varies).length > 1 &&
      hasSeveralShapes(rule, field as FieldName),
  );
  const isById =
    fields.includes("repository") &&
    (rule.repository_id ?? rule.repository_owner_id) &&
    rule.repository?.join().includes("*");
  const patternsOf = (field: string): string[] | undefined => rule[field as "repository"];
  const open = fields.filter((field) => field !== "origin" && !patternsOf(field));
  const excepted = fields.filter(
    (field) =>
      patternsOf(field)?.some((pattern) => pattern.startsWith("!")) ||
      (patternsOf(field)?.some((pattern) => pattern.includes("*")) &&
        policy.deny.some((deny) => deny[field as "repository"])),
  );
  return [
    ...open.map((field) => `the pool's key can read its paths for any ${field}, since the rule names none`),
    ...excepted.map(
      (field) =>
        `Vault knows no exceptions, so the pool's key can also read the paths of a ${field} that a !pattern or a deny rule refuses`,
    ),
    ...mixed.map(
      (field) =>
        `the pool's key can also read the paths of a ${field} that is put together from the parts of different patterns. Write a rule for each ${field === "ref" ? "kind of ref" : "owner"}`,
    ),
    ...(isById
      ? [
          "Vault cannot tie a name to an id, so the pool's key can read the paths of every repository that the pattern matches",
        ]
      : []),
  ];
}

function sharedNotes(policy: Policy, rule: Rule, onlyKv: boolean): string[] {
  const hasShared = Object.values(policy.secrets ?? {}).some(({ store }) => store === "vault");
  const isMixed =
    takes(rule, "origin", "internal") &&
    ["fork", "dependabot", "unknown"].some((each) => takes(rule, "origin", each));
  return hasShared && isMixed && !onlyKv
    ? [
        "a job of any of its origins can reach its token, which reads the policy's shared secrets too. Write a rule for each origin",
      ]
    : [];
}

async function grantOf(
  policy: Policy,
  rule: Rule,
  browser: Browser,
  mountOf: MountFinder,
): Promise<RuleGrant> {
  const [grants, notes]: [Grant[], string[]] = [[], []];
  const bounds = new Map<string, Bound>();
  const boundFor = (claim: string): Bound => boundOf(policy, rule, claim);
  const spelled: Record<string, string[]> = {};
  let onlyKv = !rule.export_token;
  for (const [name, reference] of vaultSecretsOf(policy, rule)) {
    if (POLICY_SYNTAX.test(reference.path))
      throw new Fault(
        "policy",
        `${reference.path} of rule "${rule.name}" cannot be granted: Vault would read it as a pattern`,
      );
    for (const form of formsOf(policy, rule, reference.path)) {
      const templated = await templatedMounts(browser, form, boundFor);
      const mounts = templated.length > 0 ? templated : [await mountOf(form)];
      for (const mount of mounts) {
        onlyKv &&= mount.kv !== undefined && !reference.post;
        grants.push(
          reference.post ? [form, ["update"], parametersOf(reference)] : [apiPath(mount, form), ["read"]],
        );
        notes.push(...pathNotes(name, reference, mount));
        for (const claims of await discover(browser, mount, form, boundFor))
          for (const [claim, value] of Object.entries(claims)) (spelled[claim] ??= []).push(value);
      }
      for (const claim of insertsOf(form)) bounds.set(claim, boundFor(claim));
    }
  }
  const templated = [...bounds].map(([claim, bound]): [string, string[]] => {
    const guessed = { globs: spellingsOf(bound), ignoresCase: false };
    const others = (spelled[claim] ?? []).filter((value) => !allows(guessed, value));
    return [claim, [...new Set([...guessed.globs, ...others])]];
  });
  notes.push(...claimNotes(policy, rule, bounds), ...sharedNotes(policy, rule, onlyKv));
  return {
    role: roleOf(rule),
    grants,
    // A claim that may be anything is not bound, since a bound claim must be there.
    boundClaims: {
      ...Object.fromEntries(templated.filter(([, globs]) => globs[0] !== "*")),
      ...identityClaims(policy, rule),
    },
    onlyKv,
    notes: [...new Set(notes)].map((note) => `Rule "${rule.name}": ${note}.`),
  };
}

/** Run keys are kept by the repository's id, which only a rule can tell set-up. */
export const runKeyNotes = ({ allow }: Policy): string[] =>
  allow
    .filter((rule) => rule.run_key && (globsOf(rule, "repository_id") ?? ["*"]).join().includes("*"))
    .map(
      ({ name }) =>
        `Rule "${name}": the pool's key can read the run keys of every repository on the mount. Give the rule a repository_id.`,
    );

export const rulesWithGrants = (policy: Policy): Rule[] =>
  policy.allow.filter((rule) => hasOwnGrant(policy, rule) && logsIn(policy, rule));

/** The rules that cannot have a role, each with the reason. */
export function namingMistakes(policy: Policy): [Rule, string][] {
  const roles = new Set<string>();
  return rulesWithGrants(policy).flatMap((rule): [Rule, string][] => {
    if (!rule.isNamed)
      return [[rule, `rule "${rule.name}" needs Vault, and with grants: rules it then needs a name`]];
    if (roles.has(roleOf(rule)))
      return [[rule, `two rules that need Vault are named "${rule.name}", and would share a grant`]];
    roles.add(roleOf(rule));
    return [];
  });
}

export async function ruleGrants(
  policy: Policy,
  browser: Browser,
  mountOf: MountFinder,
): Promise<RuleGrant[]> {
  const [mistake] = namingMistakes(policy);
  if (mistake) throw new Fault("policy", mistake[1], "`jobguard check` lists all such rules.");
  const grants: RuleGrant[] = [];
  for (const rule of rulesWithGrants(policy)) grants.push(await grantOf(policy, rule, browser, mountOf));
  return grants;
}

/**
 * Each role keeps its claims under keys of its own. Otherwise a login to a wide role could overwrite the
 * metadata of an entity that a narrow role's token is using, and so widen that.
 */
export const metadataKey = (role: string, claim: string): string => `${role}--${claim}`;

export const withTemplates = (path: string, role: string, accessor: string): string =>
  replaceInserts(
    path,
    (claim) => `{{identity.entity.aliases.${accessor}.metadata.${metadataKey(role, claim)}}}`,
  );
