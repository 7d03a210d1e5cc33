import { claimsFor, tierOf, type Claims } from "../../identity/claims";
import type { Job } from "../../job";
import type { Rule, Settings } from "../../policy/policy";
import { grantClaims, GUARD_ROLE, hasOwnGrant, roleOf } from "./grant";

/** Whom a login claims to be. */
export interface Applicant {
  role: string;
  claims: Claims;
  /** What a role that 0.2.0 wrote expects, if that differs. */
  earlier?: Claims;
}

/** The events whose OIDC token shows that the repository's own people caused them. */
export const OIDC_INTERNAL_EVENTS = [
  ...["push", "create", "delete", "release", "schedule", "merge_group", "workflow_dispatch"],
  ...["repository_dispatch", "deployment", "deployment_status", "registry_package", "page_build"],
];

export const methodOf = ({ vault }: Settings): string => vault?.auth?.method ?? "runner-key";

/** Whether the hook writes the JWT's claims itself. The pool's key then signs them, on the host or in Vault. */
export const signsClaims = (settings: Settings): boolean =>
  ["runner-key", "transit"].includes(methodOf(settings));

function asTier(settings: Settings, job: Job, rule: Rule | undefined, withRunKey: boolean): Applicant {
  const method = methodOf(settings);
  // GitHub's token has no origin, so for other events Vault cannot rule out a fork and grants the lowest tier.
  const unproven =
    method === "oidc" && job.platform === "github" && !OIDC_INTERNAL_EVENTS.includes(job.event ?? "");
  const named = rule && { name: rule.name, run_key: withRunKey && rule.run_key };
  return {
    role: rule?.role ?? settings.vault?.auth?.role ?? (unproven ? "pull-request" : tierOf(job)),
    // Without claims, two logins of one job are the same and are made once.
    claims: signsClaims(settings) ? claimsFor(job, settings.pool, named) : {},
  };
}

export function applicantFor(settings: Settings, job: Job, rule?: Rule): Applicant {
  const tier = asTier(settings, job, rule, false);
  if (!rule || !hasOwnGrant(settings, rule)) return tier;
  const claims = grantClaims(settings, rule, job, tier.claims);
  const earlier = job.origin === "internal" ? claims : grantClaims(settings, rule, job, tier.claims, false);
  return { role: roleOf(rule), claims, ...(earlier.scope !== claims.scope && { earlier }) };
}

/** The job's tier, with the claim that opens its run's key. That makes an entity for each run. */
export const runKeyApplicant = (settings: Settings, job: Job, rule?: Rule): Applicant =>
  asTier(settings, job, rule, true);

/** One identity for the whole pool. The other methods have only one anyway. */
export function guardApplicant(settings: Settings): Applicant | undefined {
  const { pool } = settings;
  if (!pool || !(signsClaims(settings) || methodOf(settings) === "oidc")) return undefined;
  return {
    role: GUARD_ROLE,
    claims: { pool, tier: GUARD_ROLE, scope: GUARD_ROLE, sub: `pool:${pool}:guard` },
  };
}
