import { failedWith } from "../checks/check";
import { runChecks } from "../checks/index";
import { describeJob, unknownPlan, type Job } from "../job";
import { decide, dependsOn, wantedBy } from "../policy/decide";
import { FIELD_NAMES } from "../policy/fields";
import type { Policy, Rule } from "../policy/policy";
import type { AuditLine } from "../report/audit-reader";

/** `unknown`: the verdict rests on something that the log did not record. */
export type Result = "allow" | "approve" | "deny" | "unknown";

export interface Shift {
  before: Result;
  after: Result;
  rule?: string;
  job: string;
  count: number;
  /** The last line that shows it. */
  line: number;
}

const MOST_KEPT = 10_000;

/** What the policy of that time said. A job that failed before any rule was read has no verdict to change. */
function recorded({ code, rule, approval }: AuditLine): Result | undefined {
  if (code === "deny-rule" || code === "no-rule" || code === "check") return "deny";
  if (rule === undefined) return undefined;
  return approval || code === "not-approved" ? "approve" : "allow";
}

function afterChecks({ require: required }: Rule, entry: AuditLine): Result {
  if (!required) return "allow";
  if (!entry.plan && (required.image ?? required.script ?? required.actions)) return "unknown";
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

/** Runs past jobs through a policy, and keeps those whose verdict differs. */
export class Replay {
  /** Jobs that changed, past the kinds that there is room to list. */
  unlisted = 0;
  private readonly shifts = new Map<string, Shift>();
  private readonly decided = new Map<string, Rule | "unknown" | "none">();
  private readonly used: (keyof Job)[];

  constructor(private readonly policy: Policy) {
    const rules = [...policy.deny, ...policy.allow];
    const fields = FIELD_NAMES.filter(
      (field) => field === "repository" || rules.some((rule) => wantedBy(rule, field)),
    );
    this.used = fields.includes("actor") ? [...fields, "triggering_actor"] : fields;
  }

  add(entry: AuditLine, line: number): void {
    const before = recorded(entry);
    if (!before) return;
    const found = this.ruleFor(entry.job);
    const rule = typeof found === "string" ? undefined : found;
    const after = found === "unknown" ? found : rule?.kind === "allow" ? afterChecks(rule, entry) : "deny";
    if (after === before) return;
    const job = describeJob({ ...entry.job, actor: null, triggering_actor: null });
    const key = `${before} ${after} ${rule?.name} ${job}`;
    const shift = this.shifts.get(key) ?? { before, after, rule: rule?.name, job, count: 0, line };
    if (shift.count === 0 && this.shifts.size >= MOST_KEPT) this.unlisted++;
    else this.shifts.set(key, Object.assign(shift, { count: shift.count + 1, line }));
  }

  result(): Shift[] {
    return [...this.shifts.values()].sort((a, b) => b.count - a.count);
  }

  private ruleFor(job: Job): Rule | "unknown" | "none" {
    // The hook gives a reason for each fact that it looked for in vain. One with no reason was never read.
    const unread = (["environment", "job_workflow", "actor", "event"] as const).filter(
      (fact) => job[fact] === undefined && !job.unknown?.[fact],
    );
    const key = JSON.stringify([
      unread,
      this.used.map((field) => (job[field] === undefined ? 0 : job[field])),
    ]);
    const found =
      this.decided.get(key) ??
      (dependsOn(this.policy, job, unread) ? "unknown" : (decide(this.policy, job).by?.rule ?? "none"));
    if (this.decided.size >= MOST_KEPT) this.decided.clear();
    this.decided.set(key, found);
    return found;
  }
}
