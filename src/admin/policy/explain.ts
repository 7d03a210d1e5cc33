import { causeOf, Fault } from "../../base/fault";
import { failedWith, type CheckResult } from "../../checks/check";
import { runChecks } from "../../checks/index";
import { tierOf } from "../../identity/claims";
import { unknownPlan, type FactName, type Job } from "../../job";
import { decide, evaluate, secretsFor, type Decision, type RuleResult } from "../../policy/decide";
import { exampleOf, type ExampleFacts } from "../../policy/example";
import type { Policy, Rule } from "../../policy/policy";
import type { AuditLine } from "../../report/audit-reader";
import { refusalByChecks, refusalByPolicy, type Refusal } from "../../report/outcome";
import { fillReference } from "../../secrets/path";
import { showReference } from "../../secrets/reference";

/** What a policy makes of one job. */
export interface Explanation {
  job: Job;
  decision: Decision;
  refusal?: Refusal;
  reason: string;
  /** A person would be asked. */
  approval: boolean;
  tier: string;
  /** One for each rule of the policy. */
  results: RuleResult[];
  checks: CheckResult[];
  checksNotRun: string[];
  /** Where each would come from, by its name. */
  secrets: Record<string, string>;
}

/** Flags replace the facts of a recorded job. What GitHub said of its actors holds for no one else. */
function withFlags(recorded: Job, given: ExampleFacts): Job {
  const { action, team, permission, ...facts } = given;
  const example = exampleOf(given);
  const job = { ...recorded, ...facts, ...(action && { fetched: example.fetched }) } as Job;
  const known = given.actor || given.triggering_actor ? undefined : recorded.people;
  const stated = {
    ...(team && { teams: example.people?.actor?.teams, inNoOtherTeam: true as const }),
    ...(permission && { permission }),
  };
  const people = {
    actor: { ...known?.actor, ...stated },
    triggering_actor: { ...known?.triggering_actor, ...stated },
  };
  return { ...job, people: team || permission ? people : known };
}

function secretsShown(policy: Policy, rule: Rule, job: Job): Record<string, string> {
  const references = Object.entries(secretsFor(policy, rule, job)).map(([name, reference]) => {
    try {
      return [name, showReference(fillReference(reference, job, policy.pool))] as const;
    } catch (error) {
      return [name, `would refuse the job: ${causeOf(error)}`] as const;
    }
  });
  return {
    ...Object.fromEntries(references),
    ...(rule.export_token && { VAULT_TOKEN: "the job's own token" }),
    ...(rule.export_aws && { "AWS_*": "the role's credentials" }),
    ...(rule.run_key && { JOBGUARD_RUN_KEY: "the run's key" }),
  };
}

/** What stopped the job though the rules let it through, such as a missing secret. No rule can show that. */
function recordedFault(entry: AuditLine | undefined): Refusal | undefined {
  if (!entry?.code || ["no-rule", "deny-rule", "check"].includes(entry.code)) return undefined;
  return {
    code: entry.code,
    reason: `the rules allow it, but the log records that it was refused: ${entry.reason}`,
    details: [],
  };
}

/** `facts` replace those of the audit line, if there is one, and `at` its time. */
export function explainJob(
  policy: Policy,
  entry: AuditLine | undefined,
  facts: ExampleFacts,
  at?: string,
): Explanation {
  // With other facts or another time it is no longer the job that was recorded.
  const isRecorded =
    !at && Object.entries(facts).every(([name, value]) => entry?.job[name as FactName] === value);
  const job = entry ? withFlags(entry.job, facts) : exampleOf(facts);
  const now = new Date(at ?? entry?.time ?? Date.now());
  if (Number.isNaN(now.getTime())) throw new Fault("usage", "the time is not one such as 2027-01-04T09:00Z");
  const decision = decide(policy, job);
  const rule = decision.verdict === "allow" ? decision.by.rule : undefined;
  // With no record of what the job runs, those checks are named and not run.
  const { image, script, actions, ...rest } = rule?.require ?? {};
  const checksNotRun = entry?.plan
    ? []
    : Object.entries({ image, script, actions }).flatMap(([name, wanted]) => (wanted ? name : []));
  const checks = runChecks(
    entry?.plan ? (rule?.require ?? {}) : rest,
    { ...unknownPlan("not recorded"), ...entry?.plan },
    now,
  );
  const byRules =
    decision.verdict === "deny"
      ? refusalByPolicy(decision, job)
      : refusalByChecks(decision.by.rule.name, checks);
  const refusal = byRules ?? (isRecorded ? recordedFault(entry) : undefined);
  const approval = !refusal && failedWith(checks, "approve").length > 0;
  const secrets = rule && !refusal ? secretsShown(policy, rule, job) : {};
  const reason =
    refusal?.reason ?? `rule "${rule?.name}" allows it${approval ? ", once a person approves" : ""}`;
  const results = [...policy.deny, ...policy.allow].map((each) => evaluate(each, job));
  return {
    job,
    decision,
    refusal,
    reason,
    approval,
    tier: tierOf(job),
    results,
    checks,
    checksNotRun,
    secrets,
  };
}
