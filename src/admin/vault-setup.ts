import { Fault } from "../fault";
import { TEMPLATED, TIERS, type Tier } from "../identity/claims";
import { ISSUER } from "../identity/runner-key";
import type { Fields } from "../json";
import { alternatives } from "../policy/pattern";
import type { Policy } from "../policy/policy";
import { approverPolicy, tierPolicy, type Layout } from "../stores/vault/layout";
import { DEFAULT_LEASE } from "../stores/vault/leases";
import { OIDC_INTERNAL_EVENTS } from "../stores/vault/login";
import { shellQuote } from "../text";

export const GITHUB_ISSUER = "https://token.actions.githubusercontent.com";
const TOKEN_SECONDS = 300;

export interface Setup {
  policy: Policy;
  layout: Layout;
  authMount: string;
  audiences: string[];
  /** The mount's source of keys. */
  trust: { keys: string[] } | { issuer: string; ca?: string; owners?: string[] };
}

export const policyName = (authMount: string, tier: Tier): string =>
  `${authMount.replaceAll("/", "-")}-${tier}`;

export type Write = [path: string, body: Fields];

/** Anyone on GitHub can get a token from its issuer, so a role must name the repositories that it is for. */
function repositoryBinding({ allow }: Policy): Record<string, string[]> {
  for (const claim of ["repository_id", "repository_owner_id", "repository"] as const) {
    const globs = allow.flatMap(
      (rule) => rule[claim]?.filter((each) => !each.startsWith("!")).flatMap(alternatives) ?? ["*"],
    );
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

/** All that follows enabling the mounts. Each write replaces the whole of its object, so it can be repeated. */
export function setupWrites({ policy, layout, authMount, audiences, trust }: Setup): Write[] {
  const config =
    "keys" in trust
      ? { jwt_validation_pubkeys: trust.keys, bound_issuer: ISSUER }
      : { oidc_discovery_url: trust.issuer, oidc_discovery_ca_pem: trust.ca, bound_issuer: trust.issuer };
  const writes: Write[] = [[`auth/${authMount}/config`, config]];
  for (const tier of TIERS) {
    const name = policyName(authMount, tier);
    // GitHub's tokens have only `owner/name`. Vault allows that slash by default, and ignores this field.
    writes.push([
      `sys/policies/acl/${name}`,
      { policy: tierPolicy(layout, tier), ...(layout.oidc && { allow_slashes_in_identity_templates: true }) },
    ]);
    writes.push([
      `auth/${authMount}/role/${tier}`,
      {
        role_type: "jwt",
        bound_audiences: audiences,
        ...("keys" in trust
          ? keyRole(layout.pool, tier)
          : oidcRole(trust.owners ? { repository_owner_id: trust.owners } : repositoryBinding(policy), tier)),
        // The second is the admin's, for grants outside the layout. It is never written here.
        token_policies: [name, `${name}-extra`],
        token_type: "service",
        token_ttl: TOKEN_SECONDS,
        token_max_ttl: Math.ceil((policy.vault?.lease ?? DEFAULT_LEASE) / 1000) + TOKEN_SECONDS,
      },
    ]);
  }
  for (const reach of layout.kvVersion === "2" ? (["own", "any"] as const) : []) {
    writes.push([
      `sys/policies/acl/jobguard-${layout.pool}-approve-${reach}`,
      { policy: approverPolicy(layout, reach) },
    ]);
  }
  return writes;
}

export const ACCESSOR_VARIABLE = "@ACCESSOR@";

/** The same as a shell script of `vault` commands. */
export function setupScript(setup: Setup): string {
  const [auth, kv] = [setup.authMount, setup.layout.kvMount];
  const commands = setupWrites(setup).map(([path, { policy, ...rest }]) => {
    if (typeof policy !== "string")
      return `vault write ${shellQuote(path)} - <<'END'\n${JSON.stringify(rest, undefined, 2)}\nEND`;
    const flags = Object.entries(rest)
      .map(([key, value]) => ` ${key}=${String(value)}`)
      .join("");
    return `sed "s/${ACCESSOR_VARIABLE}/$accessor/g" <<'END' | vault write ${shellQuote(path)}${flags} policy=-\n${policy}END`;
  });
  return [
    "set -eu",
    `vault read sys/mounts/${kv}/tune >/dev/null 2>&1 || vault secrets enable -path=${kv} -version=2 kv`,
    `vault read sys/auth/${auth}/tune >/dev/null 2>&1 || vault auth enable -path=${auth} jwt`,
    `accessor=$(vault read -field=accessor sys/auth/${auth})`,
    ...commands,
  ].join("\n\n");
}
