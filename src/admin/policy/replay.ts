import { failedWith } from "../../checks/check";
import { runChecks } from "../../checks/index";
import { describeJob, FACTS, unknownPlan, type Job } from "../../job";
import { decidingRule, dependsOn, rulesFor, secretsFor, withoutMoot } from "../../policy/decide";
import type { Policy, Rule, Rules } from "../../policy/policy";
import type { AuditLine, LogReader } from "../../report/audit-reader";
import { fill, insertsOf } from "../../secrets/path";
import type { Reference } from "../../secrets/reference";
import { withRecent } from "../log/rotated";

/** `unknown`: the verdict rests on something that the log did not record. */
export type Result = "allow" | "approve" | "deny" | "unknown";

export interface Shift {
  /** `ran`: audit mode let it run, whatever the rules said. */
  before: Result | "ran";
  after: Result;
  rule?: string;
  job: string;
  /** The secrets that the job had and would not get, would newly get, or would get from another path. */
  secrets?: { lost: string[]; gained: string[]; moved: string[] };
  /** The job ran, and would be stopped or lack a secret. */
  isLoss: boolean;
  count: number;
  log: string;
  /** The last line that shows it. */
  line: number;
}

const MOST_KEPT = 10_000;
/** The facts that a line can lack: they are read only when needed, or an older jobguard did not know them. */
const COSTLY = [
  "environment",
  "job_workflow",
  "actor",
  "event",
  "author",
  "author_association",
  "label",
  "base_ref",
  "visibility",
] as const;

/** What the policy of that time said. A job that failed before any rule was read has no verdict to change. */
function recorded({ code, rule, approval }: AuditLine): Result | undefined {
  if (code === "deny-rule" || code === "no-rule" || code === "check") return "deny";
  if (rule === undefined) return undefined;
  return approval || code === "not-approved" ? "approve" : "allow";
}

function afterChecks({ require: required }: Rule, entry: AuditLine): Result {
  if (!required) return "allow";
  if (!entry.plan && (required.image ?? required.script ?? required.actions)) return "unknown";
  if (required.actions?.nested && !entry.plan?.nested) return "unknown";
  const results = runChecks(
    required,
    { ...unknownPlan("not recorded"), ...entry.plan },
    new Date(entry.time),
  );
  return failedWith(results, "deny").length > 0
    ? "deny"
    : failedWith(results, "approve").length > 0
      ? "approve"
      : "allow";
}

/** Whether a secret's path needs a fact that the job is known not to have, or has in a shape that no path takes. */
function lacksPath(policy: Policy, rule: Rule, job: Job): boolean {
  return Object.values(secretsFor(policy, rule, job)).some(({ path }) => {
    try {
      fill(path, job, policy.pool);
      return false;
    } catch {
      const wasNotRead = (name: string): boolean =>
        FACTS.some((fact) => fact === name && job[fact] === undefined);
      return !insertsOf(path).some(wasNotRead);
    }
  });
}

/** A wildcard's names are only known to Vault, so it is taken to give those that the job had. */
function secretChanges(
  policy: Policy,
  rule: Rule | undefined,
  { job, secrets: had = [], sources }: AuditLine,
): Shift["secrets"] {
  const references = rule ? Object.entries(secretsFor(policy, rule, job)) : [];
  const extras = rule
    ? [rule.export_token && "VAULT_*", rule.export_aws && "AWS_*", rule.run_key && "JOBGUARD_RUN_KEY"]
    : [];
  if (had.length === 0 && references.length === 0 && !extras.some(Boolean)) return undefined;
  const gives = (pattern: string, name: string): boolean =>
    pattern.endsWith("*") ? name.startsWith(pattern.slice(0, -1)) : name === pattern;
  const exported = extras.filter((name) => typeof name === "string");
  const patterns = [...references.map(([name]) => name), ...exported];
  const sure = [...references.flatMap(([name, { optional }]) => (optional ? [] : name)), ...exported];
  const isMoved = ([name, reference]: [string, Reference]): boolean => {
    const source = sources?.[name];
    try {
      return (
        source !== undefined &&
        (source.store !== reference.store || source.path !== fill(reference.path, job, policy.pool))
      );
    } catch {
      return true;
    }
  };
  const changes = {
    lost: had.filter((name) => !patterns.some((pattern) => gives(pattern, name))),
    gained: sure.filter((pattern) => !had.some((name) => gives(pattern, name))),
    moved: references.filter(isMoved).map(([name]) => name),
  };
  return Object.values(changes).some((names) => names.length > 0) ? changes : undefined;
}

/** The job without its people, so that the same job counts as one whoever started it. */
const kindOf = ({ repository, workflow, job, ref, event, environment, origin }: Job): string =>
  describeJob({ repository, workflow, job, ref, event, environment, origin });

/** Runs past jobs through a policy, and keeps those whose verdict differs. */
class Replay {
  /** Jobs that changed, past the kinds that there is room to list. */
  unlisted = 0;
  /** Jobs that would lose their admission or a secret. */
  losses = 0;
  /** Jobs that a fault stopped before any rule was read. */
  skipped = 0;
  private readonly shifts = new Map<string, Shift>();
  private readonly byRepository = new Map<string, Rules>();

  constructor(private readonly policy: Policy) {}

  add(entry: AuditLine, log: string, line: number): void {
    const said = recorded(entry);
    if (!said && (entry.mode !== "audit" || !entry.job.repository)) return void this.skipped++;
    const found = this.ruleFor(entry.job);
    const rule = typeof found === "string" ? undefined : found;
    const hasRun = entry.verdict === "allow" || entry.mode === "audit";
    const admits = rule?.kind === "allow" && !(hasRun && lacksPath(this.policy, rule, entry.job));
    const after = found === "unknown" ? found : admits ? afterChecks(rule, entry) : "deny";
    // What matters before enforcing is every job that runs today and then would not.
    const before = entry.mode === "audit" && after !== "allow" ? "ran" : (said ?? after);
    const keepsRule = rule?.kind === "allow" && after !== "deny";
    const secrets =
      entry.verdict === "allow" && after !== "unknown"
        ? secretChanges(this.policy, keepsRule ? rule : undefined, entry)
        : undefined;
    if (after === before && !secrets) return;
    const isLoss =
      (hasRun && after === "deny" && this.policy.mode !== "audit") || (secrets?.lost.length ?? 0) > 0;
    if (isLoss) this.losses++;
    const job = kindOf(entry.job);
    const key = `${before} ${after} ${rule?.name} ${job} ${isLoss} ${secrets ? JSON.stringify(secrets) : ""}`;
    const shift = this.shifts.get(key) ?? {
      before,
      after,
      rule: rule?.name,
      job,
      secrets,
      isLoss,
      count: 0,
      log,
      line,
    };
    if (shift.count === 0 && this.shifts.size >= MOST_KEPT) this.unlisted++;
    else this.shifts.set(key, Object.assign(shift, { count: shift.count + 1, log, line }));
  }

  result(): Shift[] {
    const harmless = ({ after, isLoss }: Shift): number => Number(!isLoss) + Number(after === "allow");
    return [...this.shifts.values()].sort((a, b) => harmless(a) - harmless(b) || b.count - a.count);
  }

  private ruleFor(job: Job): Rule | "unknown" | undefined {
    const key = `${job.repository} ${job.repository_id} ${job.repository_owner_id}`;
    const rules = this.byRepository.get(key) ?? rulesFor(this.policy, job);
    if (this.byRepository.size < MOST_KEPT) this.byRepository.set(key, rules);
    if (rules.deny.length + rules.allow.length === 0) return undefined;
    // The hook gives a reason for each fact that it looked for in vain. One with no reason was never read.
    const unread: string[] = COSTLY.filter((fact) => job[fact] === undefined && !job.unknown?.[fact]);
    if (job.platform !== "gitlab" && !job.fetched && !job.unknown?.action) unread.push("action");
    unread.push(...(["team", "permission"] as const).filter((field) => !job.unknown?.[field]));
    const deciding = withoutMoot(rules, job);
    return dependsOn(deciding, job, unread) ? "unknown" : decidingRule(deciding, job);
  }
}

export interface Against {
  jobs: number;
  skipped: number;
  changed: number;
  losses: number;
  changes: Shift[];
}

export async function replayLogs(policy: Policy, logs: string[], readLog: LogReader): Promise<Against> {
  const replay = new Replay(policy);
  let jobs = 0;
  for (const log of withRecent(logs))
    jobs += await readLog(log, (entry, line) => replay.add(entry, log, line));
  const changes = replay.result();
  const { skipped, losses } = replay;
  return {
    jobs,
    skipped,
    losses,
    changes,
    changed: changes.reduce((sum, shift) => sum + shift.count, replay.unlisted),
  };
}
