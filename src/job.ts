/** A string is known, `null` is known to be absent, and `undefined` could not be established. */
export type Fact = string | null | undefined;

export const ORIGINS = ["internal", "fork", "dependabot", "unknown"] as const;
export type Origin = (typeof ORIGINS)[number];

export const FACTS = [
  "repository",
  "repository_id",
  "repository_owner_id",
  "workflow",
  "workflow_ref",
  "job_workflow",
  "ref",
  "ref_protected",
  "event",
  "job",
  "runner",
  "actor",
  "triggering_actor",
  "actor_id",
  "environment",
  "origin",
  "sha",
  "run_id",
  "run_attempt",
] as const;
export type FactName = (typeof FACTS)[number];

/** The facts about a job, whatever the platform. */
export interface Job extends Partial<Record<FactName, Fact>> {
  platform?: "github" | "gitlab";
  origin: Origin;
  /** For a fact that could not be established: why not, and what would help. */
  unknown?: Partial<Record<FactName, string>>;
}

/** Stands in for a part of a plan that could not be established. */
export interface Unknown {
  unknown: string;
}

/** What a job is about to run. */
export interface Plan {
  images: (string | Unknown)[];
  actions: (string | Unknown)[];
  script: string | Unknown;
  /** The whole of it as plain data, for the person who is asked to approve. */
  show(): unknown;
}

export function unknownPlan(why: string): Plan {
  const unknown = { unknown: why };
  return { images: [unknown], actions: [unknown], script: unknown, show: () => unknown };
}

/** The owner is everything before the last `/`: GitLab's groups nest. */
export function splitRepository(job: Job): { owner?: string; name?: string } {
  const [, owner, name] = /^(.+)\/([^/]+)$/.exec(job.repository ?? "") ?? [];
  return { owner, name };
}

export function describeJob(job: Job): string {
  const rerun = job.triggering_actor && job.triggering_actor !== job.actor;
  return [
    job.repository ?? "an unknown repository",
    job.workflow ?? job.job,
    job.ref,
    [job.event, job.actor && `by ${job.actor}`].filter(Boolean).join(" "),
    rerun && `re-run by ${job.triggering_actor}`,
    job.environment && `environment ${job.environment}`,
    job.origin !== "internal" && `origin ${job.origin}`,
  ]
    .filter(Boolean)
    .join(", ");
}
