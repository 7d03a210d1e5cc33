import { namedPolicy, trustedPolicy } from "../admin/policy/load";
import { findLeftovers, removeAll } from "../admin/vault/prune";
import { stoppingAtRefusals } from "../admin/vault/refusals";
import { listingSession } from "../admin/vault/session";
import { parseDuration } from "../base/duration";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { count } from "../base/text";
import { note, say, sayJson } from "./context";

export interface PruneOptions {
  policy?: string;
  dryRun?: boolean;
  json?: boolean;
  olderThan: string;
}

export async function prune(options: PruneOptions, env: Env): Promise<void> {
  const { dryRun = false, json, olderThan } = options;
  const age = parseDuration(olderThan);
  if (age === undefined) throw new Fault("usage", "--older-than must be a duration such as 35d");
  const policy = trustedPolicy(namedPolicy(env, options.policy));
  const session = stoppingAtRefusals(listingSession(policy, env));
  const { runKeys, approvals, entities, warnings } = await findLeftovers(session, policy, Date.now() - age);
  note(...warnings.map((text) => `warning: ${text}.`));
  const report = (path: string): void => {
    if (!json) say(`${dryRun ? "would remove" : "removed"} ${path}`);
  };
  const all = [...runKeys, ...approvals, ...entities];
  if (dryRun) all.forEach(report);
  else await removeAll(session, all, report);
  if (json) return sayJson({ dryRun, runKeys, approvals, entities });
  const counts = [count(runKeys.length, "run key"), count(approvals.length, "approval code")];
  say(
    `${counts.join(", ")} and ${entities.length} ${entities.length === 1 ? "entity" : "entities"} older than ${olderThan}.`,
  );
}
