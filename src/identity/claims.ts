import { createHash } from "node:crypto";
import { splitRepository, type Job } from "../job";

export const TIERS = ["pull-request", "build", "deploy"] as const;
export type Tier = (typeof TIERS)[number];
export type Claims = Record<string, string>;

/** By their start, so `pull_request_target` and GitLab's `merge_request_event` count too. */
const PULL_REQUEST_EVENT = /^(?:pull_request|merge_request|external_pull_request)/;

export function tierOf(job: Job): Tier {
  if (
    job.origin !== "internal" ||
    // On GitLab a merge request's pipeline can look like a push, and only the event tells.
    job.unanswered?.includes("event") ||
    PULL_REQUEST_EVENT.test(job.event ?? "")
  ) {
    return "pull-request";
  }
  return job.environment ? "deploy" : "build";
}

/** How many nested GitLab groups a project may be under and still have a folder in Vault. */
export const GROUP_DEPTHS = [2, 3, 4, 5, 6];

/**
 * The claims that a Vault policy may template. `scope` hashes exactly these: Vault keeps one set of metadata
 * for each value of the user claim, so a claim outside it would be overwritten by a concurrent job's login.
 */
export const TEMPLATED = [
  "pool",
  "internal_pool",
  "repository_id",
  "repository_owner",
  "repository_owner_id",
  "repository_name",
  "environment",
  "origin",
  "tier",
  "keyed_run",
  "group_1",
  ...GROUP_DEPTHS.flatMap((depth) => [`group_${depth}`, `project_${depth}`]),
];

/** OpenBao allows no `/` in a templated value, so a nested group goes in one claim a level. */
function nestedGroups(owner = "", name = ""): Claims {
  const groups = owner.split("/");
  if (!GROUP_DEPTHS.includes(groups.length)) return {};
  return {
    ...Object.fromEntries(groups.map((group, index) => [`group_${index + 1}`, group])),
    [`project_${groups.length}`]: name,
  };
}

/**
 * A slash or one of Vault's wildcards. In a policy's path, an environment named `prod/db` or `*` would reach
 * into other folders.
 */
const WIDENS_VAULT_PATH = /[/+*]/;

export function claimsFor(
  job: Job,
  pool: string | undefined,
  rule?: { name: string; run_key?: boolean },
): Claims {
  const { owner, name } = splitRepository(job);
  const { repository, repository_id, repository_owner_id, ref, ref_protected, sha, workflow_ref } = job;
  const { actor, actor_id, run_id, run_attempt, environment, runner, origin } = job;
  const all = {
    ...{ repository, repository_id, repository_owner_id, ref, ref_protected, sha, workflow_ref },
    ...{ actor, actor_id, run_id, run_attempt, environment, runner, origin, pool },
    ...nestedGroups(owner, name),
    repository_owner: owner,
    repository_name: name,
    job_workflow_ref: job.job_workflow,
    event_name: job.event,
    rule: rule?.name,
    tier: tierOf(job),
    // A Vault policy has no conditions, but it drops a path whose claim is missing.
    internal_pool: origin === "internal" ? pool : undefined,
    keyed_run: rule?.run_key ? run_id : undefined,
  };
  const claims: Claims = {};
  for (const [claim, value] of Object.entries(all)) {
    if (value && !(TEMPLATED.includes(claim) && WIDENS_VAULT_PATH.test(value))) claims[claim] = value;
  }
  claims.scope = createHash("sha256")
    .update(JSON.stringify(TEMPLATED.map((claim) => claims[claim] ?? null)))
    .digest("hex");
  claims.sub = `pool:${pool ?? ""}:repo:${repository ?? ""}:tier:${all.tier}`;
  return claims;
}
