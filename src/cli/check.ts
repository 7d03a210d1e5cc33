import { appFindings } from "../admin/github-app";
import { namingMistakes } from "../admin/vault/rule-grants";
import { Verifier, type VaultFinding } from "../admin/vault/verify";
import { wallClock } from "../checks/window";
import { causeOf, Fault } from "../base/fault";
import { writeAll, type Env } from "../base/files";
import { formatMessage } from "../github/commands";
import { describeJob } from "../job";
import { decide, secretsFor } from "../policy/decide";
import { exampleOf } from "../policy/example";
import { lint, missingApp } from "../policy/lint";
import { usesVault } from "../policy/needs";
import type { Policy, Test } from "../policy/policy";
import { PolicyFault, showProblem, type Problem } from "../policy/problem";
import type { Session } from "../stores/vault/client";
import { count } from "../base/text";
import { replayLogs, showAgainst, type Against } from "./against";
import { collect, JSON_FLAG, personalSession, policyPath, say, sayJson, type Register } from "./context";
import { INCLUDE_FLAG, loadPolicy } from "./load";

interface Options {
  against?: string[];
  failOnLoss?: boolean;
  include?: string[];
  vault?: boolean;
  strict?: boolean;
  json?: boolean;
}

interface Report {
  errors: Problem[];
  warnings: Problem[];
  rules?: number;
  tests?: number;
  against?: Against;
}

function testFailure(policy: Policy, test: Test): string | undefined {
  const job = exampleOf(test.job);
  const { verdict, by } = decide(policy, job);
  const names = Object.keys(by && verdict === "allow" ? secretsFor(policy, by.rule, job) : {})
    .sort()
    .join(", ");
  const decider = by ? `rule "${by.rule.name}"` : "no rule";
  const failure =
    (verdict !== test.expect && `expects ${test.expect}, but gets ${verdict} by ${decider}`) ||
    (test.rule !== undefined &&
      test.rule !== by?.rule.name &&
      `expects rule "${test.rule}", but ${decider} decides`) ||
    (test.secrets &&
      test.secrets.toSorted().join(", ") !== names &&
      `expects other secrets than it gets: ${names || "none"}`);
  return failure ? `test "${test.name ?? describeJob(job)}" ${failure}` : undefined;
}

function zoneErrors(policy: Policy): Problem[] {
  return policy.allow.flatMap((rule) => {
    try {
      for (const { zone } of rule.require?.window ?? []) wallClock(new Date(), zone);
      return [];
    } catch (error) {
      return [{ ...rule.position(), message: causeOf(error) }];
    }
  });
}

async function onServers(policy: Policy, env: Env): Promise<VaultFinding[]> {
  const session = (): Session => personalSession(policy, env);
  const inVault =
    usesVault(policy) || !policy.github ? await new Verifier(policy, session(), env).findings() : [];
  const onGitHub = (await appFindings(policy, env, session)).map(({ message, fix, rule }): VaultFinding => ({
    level: fix ? "error" : "warning",
    message: fix ? `${message}. ${fix}` : message,
    rule,
  }));
  return [...inVault, ...onGitHub];
}

async function examine(path: string, options: Options, env: Env): Promise<Report> {
  const top = { file: path, line: 1, column: 1 };
  const loaded = await loadPolicy(path, options.include, env, options.vault ? "leave out" : "fail").catch(
    (error: unknown) => {
      if (error instanceof PolicyFault) return error.problems;
      if (error instanceof Fault && error.code === "limit") return [{ ...top, message: error.message }];
      throw error;
    },
  );
  if (Array.isArray(loaded)) return { errors: loaded, warnings: [] };
  const { policy, unread } = loaded;
  const failures = policy.tests.flatMap((test) => {
    const message = testFailure(policy, test);
    return message ? [{ ...test.position(), message }] : [];
  });
  const badZones = zoneErrors(policy);
  const unnamed = namingMistakes(policy).map(([rule, message]) => ({ ...rule.position(), message }));
  const findings = options.vault ? await onServers(policy, env) : [];
  const inVault = (wanted: string): Problem[] =>
    findings.flatMap(({ level, rule, message }) =>
      level === wanted ? { ...(rule?.position() ?? top), message } : [],
    );
  const report: Report = {
    errors: [...badZones, ...unnamed, ...missingApp(policy), ...failures, ...inVault("error")],
    warnings: [
      ...unread.map((message) => ({ ...top, message })),
      ...lint(policy, top),
      ...inVault("warning"),
    ],
    rules: policy.deny.length + policy.allow.length,
    tests: policy.tests.length,
  };
  if (!options.against || badZones.length > 0) return report;
  return { ...report, against: await replayLogs(policy, options.against) };
}

function print(
  path: string,
  { errors, warnings, rules, tests = 0, against }: Report,
  annotate: boolean,
): void {
  for (const [level, problems] of [
    ["error", errors],
    ["warning", warnings],
  ] as const) {
    for (const problem of problems) {
      const { file, line, column: col, message } = problem;
      if (annotate)
        writeAll(1, formatMessage(level, [message], { file, line, col, title: "jobguard check" }));
      say(showProblem({ ...problem, message: `${level}: ${message}` }));
    }
  }
  if (against) say(...showAgainst(against, new Set(against.changes.map(({ log }) => log)).size > 1));
  const counts = rules === undefined ? [] : [count(rules, "rule"), count(tests, "test")];
  say(`${path}: ${[...counts, count(errors.length, "error"), count(warnings.length, "warning")].join(", ")}`);
}

export const check: Register = (program, context) => {
  program
    .command("check")
    .description("validate a policy, run its tests, and warn of risks")
    .argument("[file]", "the policy (default: the one that the hook reads)")
    .option(
      "--against <audit-log>",
      "list the past jobs whose verdict or secrets would change; may be repeated",
      collect,
    )
    .option("--fail-on-loss", "with --against, fail if a job that ran would be stopped or lose a secret")
    .option(...INCLUDE_FLAG)
    .option(
      "--vault",
      "with an admin's VAULT_TOKEN, find each secret that is missing or that its rule may not read",
    )
    .option("--strict", "fail on warnings and changed verdicts too")
    .option(...JSON_FLAG)
    .action(async (file: string | undefined, options: Options) => {
      const path = policyPath(context.env, file);
      if (options.failOnLoss && !options.against) throw new Fault("usage", "--fail-on-loss needs --against");
      const report = await examine(path, options, context.env);
      const doubts = report.warnings.length + (report.against?.changed ?? 0);
      context.status =
        report.errors.length > 0 ||
        (options.failOnLoss && report.against?.losses) ||
        (options.strict && doubts > 0)
          ? 1
          : 0;
      if (options.json) sayJson({ ok: context.status === 0, ...report });
      else print(path, report, context.env.GITHUB_ACTIONS === "true");
    });
};
