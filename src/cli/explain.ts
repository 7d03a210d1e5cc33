import { InvalidArgumentError, Option } from "commander";
import { failedWith } from "../checks/check";
import { runChecks } from "../checks/index";
import { causeOf, Fault } from "../fault";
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

export async function pickLine(path: string, line: string | undefined): Promise<AuditLine> {
  let picked: AuditLine | undefined;
  await eachAuditLine(path, (entry, number) => {
    if (!line || number === Number(line)) picked = entry;
  });
  if (!picked) throw new Fault("audit", `${path} has no job${line ? ` on line ${line}` : ""}`);
  return picked;
}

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
  new Option(`--${name.replaceAll("_", "-")} <value>`, LISTS[name])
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

function report(policy: Policy, job: Job, entry: AuditLine | undefined, now: Date, json: boolean): boolean {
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
  const refusal =
    decision.verdict === "deny"
      ? refusalByPolicy(decision, job)
      : refusalByChecks(decision.by.rule.name, checks);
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
    const outcome = result.matches
      ? result.rule === decision.by?.rule
        ? "matches, and decides"
        : "matches"
      : `needs ${failures(result).map(showComparison).join(" and ")}`;
    return [result.rule.kind, `"${result.rule.name}" ${outcome}`];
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
    const entry = log ? await pickLine(log, options.line) : undefined;
    const facts = Object.fromEntries(given) as ExampleFacts;
    const job = entry ? withFlags(entry.job, facts) : exampleOf(facts);
    const now = new Date(options.at ?? entry?.time ?? Date.now());
    if (Number.isNaN(now.getTime()))
      throw new Fault("usage", "the time is not one such as 2027-01-04T09:00Z");
    context.status = report(policy, job, entry, now, options.json === true) ? 0 : 1;
  });
};
