import { Fault } from "../../base/fault";
import type { Fields } from "../../base/json";
import { TEMPLATED, TIERS, type Tier } from "../../identity/claims";
import { mayAskPerson } from "../../policy/needs";
import type { Policy } from "../../policy/policy";
import { insertsOf } from "../../secrets/path";
import { methodOf, OIDC_INTERNAL_EVENTS } from "../../stores/vault/applicant";
import { GUARD_ROLE } from "../../stores/vault/grant";
import {
  appKeyDenial,
  approverPolicy,
  hcl,
  tierPolicy,
  type Grant,
  type Layout,
} from "../../stores/vault/layout";
import { DEFAULT_LEASE } from "../../stores/vault/leases";
import { recordPath, recordText, type KeyEntry } from "./keys/record";
import { signingPolicy } from "./keys/signing";
import { marked, POLICIES, policyName, type Write } from "./marks";
import { metadataKey, withTemplates, type RuleGrant } from "./rule-grants";
import { globsOf } from "./templates";
import { configFor, type Trust } from "./trust";

// The roles and policies that set-up writes.

const TOKEN_SECONDS = 300;
/** Stands for the login mount's accessor until that exists. */
export const ACCESSOR_VARIABLE = "@ACCESSOR@";

export const accessorTemplate = (accessor: string): string =>
  `{{identity.entity.aliases.${accessor}.metadata.`;

export interface Setup {
  policy: Policy;
  layout: Layout;
  authMount: string;
  audiences: string[];
  trust: Trust;
  /** The login mount's configuration as it is now. */
  config?: Fields;
  /** With `grants: rules`, these take the place of the tiers. */
  rules?: RuleGrant[];
}

interface Role {
  name: string;
  /** Who may log in, and as which entity. */
  login: Fields;
  policy: string;
  /** Vault neither stores nor revokes a batch token, but one cannot be renewed for a lease or a long job. */
  isBatch: boolean;
  /** Leaves out Vault's `default` policy, whose many paths Vault weighs again at each read. */
  isBare?: boolean;
}

/** The one path of the default policy that the hook uses, to see whether an agent replaces its token. */
const LOOK_UP_SELF: Grant = ["auth/token/lookup-self", ["read"]];

/** Anyone on GitHub can get a token from its issuer, so a role must name the repositories that it is for. */
function repositoryBinding({ allow }: Policy): Record<string, string[]> {
  for (const claim of ["repository_id", "repository_owner_id", "repository"] as const) {
    const globs = allow.flatMap((rule) => globsOf(rule, claim) ?? ["*"]);
    const bounded = globs.every((glob) => !glob.split("/")[0]?.includes("*"));
    if (globs.length > 0 && bounded) return { [claim]: [...new Set(globs)] };
  }
  throw new Fault(
    "policy",
    "the policy's own files have no allow rule, or one that names no owner, so any repository on GitHub could log in",
    "Name the owner with --owner-id.",
  );
}

function oidcRole(binding: Fields, tier: Tier): Fields {
  const deploy = tier === "deploy";
  return {
    bound_claims_type: "glob",
    bound_claims: {
      ...binding,
      ...(tier !== "pull-request" && { event_name: OIDC_INTERNAL_EVENTS }),
      // `sub` is the one claim that holds both templated values, so a customised one without them must not log in.
      ...(deploy && { environment: "*", sub: "repo:*:environment:*" }),
    },
    user_claim: deploy ? "sub" : "repository",
    claim_mappings: { repository: "repository", ...(deploy && { environment: "environment" }) },
  };
}

function keyRole(pool: string, tier: Tier): Fields {
  return {
    bound_claims_type: "string",
    bound_claims: { pool, tier },
    user_claim: "scope",
    claim_mappings: Object.fromEntries(TEMPLATED.map((claim) => [claim, claim])),
  };
}

const oidcBinding = ({ policy, trust }: Setup): Fields =>
  "owners" in trust && trust.owners ? { repository_owner_id: trust.owners } : repositoryBinding(policy);

/** These are as 0.1.0 made them, so that its hook keeps working beside a later one. */
function tierRoles(setup: Setup): Role[] {
  const { layout } = setup;
  return TIERS.map((tier) => ({
    name: tier,
    login: layout.oidc ? oidcRole(oidcBinding(setup), tier) : keyRole(layout.pool, tier),
    policy: tierPolicy(layout, tier),
    isBatch: false,
  }));
}

function ruleRole({ role, grants, boundClaims, onlyKv }: RuleGrant, layout: Layout): Role {
  const claims = grants.flatMap(([path]) => insertsOf(path));
  const paths = grants.map(([path, ...rest]): Grant => [withTemplates(path, role, layout.accessor), ...rest]);
  paths.push(...appKeyDenial(layout));
  return {
    name: role,
    login: {
      bound_claims_type: "glob",
      bound_claims: boundClaims,
      user_claim: "scope",
      claim_mappings: Object.fromEntries(claims.map((claim) => [claim, metadataKey(role, claim)])),
    },
    policy: hcl(onlyKv ? [...paths, LOOK_UP_SELF] : paths),
    isBatch: onlyKv,
    isBare: onlyKv,
  };
}

/** With tiers, a rule in Vault can ask for a run key at any time, and a job's own tier writes its approval code. */
function guardGrants({ policy, layout, rules }: Setup): Grant[] {
  const { kvMount, kvVersion, pool, oidc, guardPaths } = layout;
  const grants = guardPaths.map((path): Grant => [path, ["read"]]);
  if (kvVersion !== "2" || oidc) return grants;
  const keyed = policy.allow.filter((rule) => rule.run_key);
  const ids = rules ? keyed.flatMap((rule) => globsOf(rule, "repository_id") ?? ["*"]) : ["*"];
  for (const id of ids)
    grants.push([`${kvMount}/data/runs/${id.includes("*") ? "+" : id}/+/key`, ["create", "read"]]);
  if (rules && policy.allow.some(mayAskPerson))
    grants.push([`${kvMount}/data/approvals/${pool}/*`, ["create", "read"]]);
  return grants;
}

/** Its user claim is the same in every login, so the whole pool is one entity. */
function guardRole(setup: Setup): Role {
  const login = setup.layout.oidc
    ? { bound_claims_type: "glob", bound_claims: oidcBinding(setup), user_claim: "iss" }
    : {
        bound_claims_type: "string",
        bound_claims: { pool: setup.layout.pool, tier: GUARD_ROLE },
        user_claim: "scope",
      };
  return { name: GUARD_ROLE, login, policy: hcl(guardGrants(setup)), isBatch: true };
}

function writesOf({ name, login, policy, isBatch, isBare = false }: Role, setup: Setup): Write[] {
  const own = policyName(setup.authMount, name);
  const lease = Math.ceil((setup.policy.vault?.lease ?? DEFAULT_LEASE) / 1000);
  const role = {
    role_type: "jwt",
    bound_audiences: setup.audiences,
    ...login,
    // The second is the admin's, for any other grant. It is never written here.
    token_policies: [own, `${own}-extra`],
    token_type: isBatch ? "batch" : "service",
    token_no_default_policy: isBare,
    token_ttl: TOKEN_SECONDS,
    token_max_ttl: TOKEN_SECONDS + (isBatch ? 0 : lease),
  };
  // GitHub's tokens have only `owner/name`. Vault allows that slash by default, and ignores this field.
  const slashes = setup.layout.oidc && { allow_slashes_in_identity_templates: true };
  return [
    [
      POLICIES + own,
      { policy: marked({ pool: setup.layout.pool, mount: setup.authMount }, policy), ...slashes },
    ],
    [`auth/${setup.authMount}/role/${name}`, role],
  ];
}

function recordWrite({ authMount, layout }: Setup, entries: KeyEntry[]): Write {
  return [
    recordPath(authMount),
    { policy: marked({ pool: layout.pool, mount: authMount }, recordText(entries)) },
  ];
}

/** Where keys both come and go, the record as it must be before the mount changes: with the retirements alone. */
export function retirementsWrite(setup: Setup): Write | undefined {
  if (!("keys" in setup.trust)) return undefined;
  const { before, after, record = [], recorded = [] } = setup.trust.keys;
  const comes = ({ id }: KeyEntry): boolean => after.has(id) && !before.has(id);
  const goes = ({ id }: KeyEntry): boolean => before.has(id) && !after.has(id);
  return record.some(goes) && [...after.keys()].some((id) => !before.has(id))
    ? recordWrite(setup, [...record.filter((entry) => !comes(entry)), ...recorded.filter(comes)])
    : undefined;
}

/** A run can be killed between the two. A key is recorded only once it is on the mount, or it would look taken off. */
function trustWrites(setup: Setup): Write[] {
  const { authMount, trust, config } = setup;
  const write: Write = [`auth/${authMount}/config`, configFor(trust, config)];
  if (!("keys" in trust) || !trust.keys.record?.length) return [write];
  const { before, after, record } = trust.keys;
  const recording = recordWrite(setup, record);
  return [...after.keys()].some((id) => !before.has(id)) ? [write, recording] : [recording, write];
}

/** All that follows enabling the mounts. Each write can be repeated. */
export function setupWrites(setup: Setup): Write[] {
  const { layout, rules, policy } = setup;
  const roles = [guardRole(setup), ...(rules?.map((rule) => ruleRole(rule, layout)) ?? tierRoles(setup))];
  const approvers = (layout.kvVersion === "2" ? (["own", "any"] as const) : []).map((reach): Write => [
    `${POLICIES}jobguard-${layout.pool}-approve-${reach}`,
    { policy: marked({ pool: layout.pool }, approverPolicy(layout, reach)) },
  ]);
  return [
    ...trustWrites(setup),
    ...roles.flatMap((role) => writesOf(role, setup)),
    ...approvers,
    ...(methodOf(policy) === "transit" && !layout.oidc ? [signingPolicy(layout.pool)] : []),
  ];
}
