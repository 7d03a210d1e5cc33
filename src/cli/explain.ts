import { InvalidArgumentError, Option } from "commander";
import { failedWith } from "../checks/check";
import { runChecks } from "../checks/index";
import { causeOf, Fault } from "../base/fault";
import { tierOf } from "../identity/claims";
import { describeJob, FACTS, unknownPlan, type FactName, type Job } from "../job";
import { decide, evaluate, failures, secretsFor } from "../policy/decide";
import { exampleOf, type ExampleFacts } from "../policy/example";
import { FIELDS, type FieldName } from "../policy/fields";
import type { Policy, Rule } from "../policy/policy";
import type { AuditLine } from "../report/audit-reader";
import {
  checkDetails,
  layOut,
  refusalByChecks,
  refusalByPolicy,
  showComparison,
  type Detail,
  type Refusal,
} from "../report/outcome";
import { fillReference } from "../secrets/path";
import { showReference } from "../secrets/reference";
import { JSON_FLAG, note, POLICY_FLAG, policyPath, say, sayJson, type Register } from "./context";
import { eachAuditLine, INCLUDE_FLAG, loadPolicy } from "./load";

type Options = Record<string, unknown> & {
  policy?: string;
  include?: string[];
  line?: string;
  at?: string;
  json?: boolean;
};

export const LINE_FLAG = ["--line <number>", "the line of the audit log (default: the last)"] as const;

/** The last line that fits. `facts` are those that the job must have. */
export async function pickLine(
  path: string,
  line: string | undefined,
  facts: ExampleFacts = {},
): Promise<AuditLine> {
  let picked: AuditLine | undefined;
  const wanted = Object.entries(facts).filter(([, value]) => value !== undefined);
  await eachAuditLine(path, (entry, number) => {
    if (
      (!line || number === Number(line)) &&
      wanted.every(([fact, value]) => entry.job[fact as FactName] === value)
    )
      picked = entry;
  });
  if (!picked)
    throw new Fault(
      "audit",
      `${path} has no job${facts.run_id ? ` of run ${facts.run_id}` : ""}${line ? ` on line ${line}` : ""}`,
    );
  return picked;
}

const ABOUT: Record<string, string> = {
  repository: "owner/name",
  repository_id: "the repository's numeric id",
  repository_owner_id: "its owner's numeric id",
  workflow: "the workflow's file name",
  job_workflow: "the file that defines the job, with its @ref",
  ref: "the full ref",
  ref_protected: "true or false",
  event: "the event's name",
  job: "the job's key",
  runner: "the runner's name",
  actor: "who started the run",
  triggering_actor: "who re-ran it",
  actor_id: "the actor's numeric id",
  environment: "the deployment environment",
  origin: "internal, fork, dependabot or unknown",
  author: "who opened the pull request",
  author_association: "GitHub's word for the author, such as MEMBER",
  label: "the label whose adding started the run",
  base_ref: "the full ref that the pull request targets",
  visibility: "public, internal or private",
  sha: "the commit",
  run_id: "the run. With a log it picks that run, and --job and --run-attempt narrow it",
  run_attempt: "the attempt's number",
  permission: "the actor's access, such as write",
  action: "an action that the runner fetched, as owner/name@ref",
};

const LISTS: Record<string, string> = {
  team: "a team that the actor is in; may be repeated",
  labels: "a label that the pull request has, where --label is the one just added; may be repeated",
};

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

const factFlag = (name: FactName | FieldName | "labels"): Option =>
  new Option(`--${name.replaceAll("_", "-")} <value>`, LISTS[name] ?? ABOUT[name])
    .helpGroup("The job's facts:")
    .argParser((value, earlier?: string | string[]) => {
      const mistake = name in FIELDS && FIELDS[name as FieldName].mistake?.(value);
      if (mistake) throw new InvalidArgumentError(`It ${mistake}.`);
      return name in LISTS ? [earlier ?? [], value].flat() : value;
    });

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

function report(
  policy: Policy,
  job: Job,
  entry: AuditLine | undefined,
  now: Date,
  { json, isRecorded }: { json: boolean; isRecorded: boolean },
): boolean {
  const decision = decide(policy, job);
  const rule = decision.verdict === "allow" ? decision.by.rule : undefined;
  // With no record of what the job runs, those checks are named and not run.
  const { image, script, actions, ...rest } = rule?.require ?? {};
  const notRun = entry?.plan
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
  const [verdict, tier] = [refusal ? "deny" : "allow", tierOf(job)];
  const results = [...policy.deny, ...policy.allow].map((each) => evaluate(each, job));

  if (json) {
    const rules = results.map(({ rule: { kind, name }, matches, comparisons }) => ({
      kind,
      name,
      matches,
      comparisons,
    }));
    sayJson({
      job,
      verdict,
      rule: decision.by?.rule.name,
      reason,
      approval,
      tier,
      rules,
      checks,
      checksNotRun: notRun,
      secrets,
    });
    return !refusal;
  }
  const ruleLines = results.map((result): Detail => {
    const rule = `${result.rule.kind} rule "${result.rule.name}"`;
    if (!result.matches)
      return ["no match", `${rule} needs ${failures(result).map(showComparison).join(" and ")}`];
    return result.rule === decision.by?.rule ? ["decides", rule] : ["later", `${rule} matches too`];
  });
  say(
    ...layOut(`Job: ${describeJob(job)}`, ruleLines),
    ...layOut(`Verdict: ${verdict}, since ${reason}.`, [
      ...(decision.verdict === "deny" ? (refusal?.details ?? []) : checkDetails(checks)),
      ...notRun.map((name): Detail => [
        name,
        "not run: it needs an audit line that recorded what the job runs",
      ]),
      ...(refusal ? [] : [["tier", tier] as Detail]),
      ...Object.entries(secrets).map(([name, place]): Detail => ["secret", `${name}  ${place}`]),
    ]),
  );
  return !refusal;
}

export const explain: Register = (program, context) => {
  const flags = [
    ...FACTS.filter((name) => name !== "workflow_ref"),
    ...(["labels", "team", "permission", "action"] as const),
  ].map((name) => [name, factFlag(name)] as const);
  const command = program
    .command("explain")
    .description("show what each rule makes of a job, and the secrets it would get, with no network")
    .argument("[audit-log]", "take the job from this log, or from standard input with -")
    .option(...LINE_FLAG)
    .option(
      "--at <time>",
      "the time for window checks, such as 2027-01-04T09:00Z (default: the line's, else now)",
    )
    .option(...POLICY_FLAG)
    .option(...INCLUDE_FLAG)
    .option(...JSON_FLAG);
  for (const [, flag] of flags) command.addOption(flag);
  command.action(async (log: string | undefined, options: Options) => {
    const given = flags.flatMap(([name, flag]) =>
      options[flag.attributeName()] ? [[name, options[flag.attributeName()]] as const] : [],
    );
    if (!log && given.length === 0)
      throw new Fault("usage", "give a job, with flags such as --repository or from an audit log");
    const { policy, unread } = await loadPolicy(policyPath(context.env, options.policy), options.include);
    note(...unread.map((text) => `warning: ${text}`));
    const all = Object.fromEntries(given) as ExampleFacts;
    const { run_id, run_attempt, job: key, ...others } = all;
    const picksRun = log && run_id && !options.line;
    const entry = log
      ? await pickLine(log, options.line, picksRun ? { run_id, run_attempt, job: key } : {})
      : undefined;
    const facts = picksRun ? others : all;
    // With other facts or another time it is no longer the job that was recorded.
    const isRecorded = Object.keys(facts).length === 0 && !options.at;
    const job = entry ? withFlags(entry.job, facts) : exampleOf(facts);
    const now = new Date(options.at ?? entry?.time ?? Date.now());
    if (Number.isNaN(now.getTime()))
      throw new Fault("usage", "the time is not one such as 2027-01-04T09:00Z");
    context.status = report(policy, job, entry, now, { json: options.json === true, isRecorded }) ? 0 : 1;
  });
};
