import { dirname, isAbsolute, resolve } from "node:path";
import { pastable, type Finding } from "../admin/doctor/finding";
import { checkApp } from "../admin/doctor/github-app";
import { checkHooks, checkWritable, type Patient } from "../admin/doctor/host";
import { checkImage } from "../admin/doctor/image";
import { checkIsolation } from "../admin/doctor/isolation";
import { checkAuditLog, checkKey, checkNamedFiles } from "../admin/doctor/named-files";
import { checkVariables } from "../admin/doctor/variables";
import { checkVault } from "../admin/doctor/vault";
import { filesUnder, readIfThere, under } from "../admin/files";
import { DEFAULT_PREFIX, envFileOf, type Host } from "../admin/install";
import { RunnerEnv } from "../admin/runner-env";
import { jobUser } from "../admin/single-use/credentials";
import { asFault } from "../base/fault";
import type { Env } from "../base/files";
import { hookVariable } from "../github/next-hook";
import { checkGitLab } from "../gitlab/doctor";
import { exampleOf } from "../policy/example";
import { usesVault } from "../policy/needs";
import { PolicyFile } from "../policy/load";
import type { Policy } from "../policy/policy";
import { PolicyFault, showProblem } from "../policy/problem";

import { count } from "../base/text";
import { JSON_FLAG, POLICY_FLAG, policyPath, say, sayJson, type Register } from "./context";
import { hostFlags, runnerUser, singleUseOf, USER_FLAG } from "./install";

interface Options extends Omit<Host, "prefix"> {
  policy?: string;
  user?: string;
  image?: boolean;
  repository: string;
  json?: boolean;
}

function patientOf(options: Options, env: Env): Patient {
  // With no flag, the variables are this process's own, as in a container, or else the system's.
  const host = {
    ...options,
    prefix: DEFAULT_PREFIX,
    system: options.system ?? (!env[hookVariable("STARTED")] || Boolean(options.root)),
  };
  const path = envFileOf(host);
  const singleUse = singleUseOf(host);
  const user = singleUse
    ? jobUser(singleUse)
    : runnerUser(
        host,
        options.user ?? (options.runnerDir || !process.getuid?.() ? undefined : String(process.getuid())),
      );
  if (!path) return { env, user };
  const lines = new RunnerEnv(readIfThere(path));
  // What this shell knows of Vault, the runner does not.
  const inherited = Object.entries(env).filter(([name]) =>
    (options.image ? /^(?:PATH|JOBGUARD_POLICY|(?:VAULT|BAO)_TOKEN)$/ : /^(?:PATH|JOBGUARD_POLICY)$/).test(
      name,
    ),
  );
  const own = lines.names().map((name) => [name, lines.get(name)] as const);
  return {
    root: options.root,
    env: Object.fromEntries([...inherited, ...own]),
    file: { path, lines, isDotEnv: Boolean(options.runnerDir) },
    user,
    singleUse,
  };
}

async function checkPolicy(
  path: string,
  root: string | undefined,
): Promise<{ policy?: Policy; findings: Finding[] }> {
  const check = "policy";
  try {
    const file = new PolicyFile(path);
    const policy = file.validate();
    policy.include = policy.include?.map((entry) =>
      typeof entry === "string" && isAbsolute(entry) ? under(root, entry) : entry,
    );
    await file.include(policy, () => Promise.resolve([]));
    return {
      policy,
      findings: [
        {
          check,
          message: `${path} is valid: ${count(policy.deny.length + policy.allow.length, "rule")}, mode ${policy.mode ?? "enforce"}`,
        },
      ],
    };
  } catch (error) {
    const messages =
      error instanceof PolicyFault ? error.problems.map(showProblem) : [asFault(error).message];
    return {
      findings: messages.map((message) => ({
        check,
        message,
        fix: "Correct the policy, and test it with `jobguard check`.",
      })),
    };
  }
}

async function examine(options: Options, env: Env): Promise<Finding[]> {
  const patient = patientOf(options, env);
  const path = under(options.root, policyPath(patient.env, options.policy));
  const { policy, findings } = await checkPolicy(path, options.root);
  // With mistakes in a GitLab host's policy, the checks for GitHub's runner would only mislead.
  if (!policy && /^["\s]*gitlab"?:/m.test(readIfThere(path)?.toString() ?? "")) return findings;
  const included = (policy?.include ?? []).flatMap((entry) =>
    typeof entry === "string" ? resolve(dirname(path), entry) : [],
  );
  const inFolders = included.flatMap((entry) => filesUnder(entry).map((name) => resolve(entry, name)));
  if (!policy?.gitlab) findings.unshift(...checkHooks(patient), ...checkVariables(patient));
  // An image's user may not exist yet, and its key and its network come later.
  if (options.image ? patient.user?.uid : !policy?.gitlab)
    findings.push(...checkWritable(patient, [path, ...included, ...inFolders]));
  // GitLab's runner is root, and it is the jobs' user that must not reach the key and the log.
  if (policy?.gitlab) patient.user = undefined;
  if (policy) findings.push(...checkAuditLog(patient, policy));
  if (options.image) return [...findings, ...checkImage(patient, policy ?? { folder: dirname(path) })];
  if (!policy?.gitlab) findings.push(...(await checkIsolation(patient)));
  else findings.push(...checkGitLab(policy, resolve(path), env));
  // The starter policy says how to grant, long before it has a secret.
  const namesVault = Object.keys(policy?.vault ?? {}).some((key) => key !== "grants");
  if (!policy) return findings;
  findings.push(...checkNamedFiles(patient, policy));
  const job = exampleOf({
    repository: options.repository,
    event: "push",
    ref: "refs/heads/main",
    runner: "jobguard-doctor",
  });
  if (namesVault || usesVault(policy))
    findings.push(...checkKey(patient, policy), ...(await checkVault(policy, patient.env, job)));
  return [...findings, ...(await checkApp(policy, patient, job))];
}

export const doctor: Register = (program, context) => {
  hostFlags(program.command("doctor").description("check this host, and give the fix for each finding"))
    .option(...USER_FLAG)
    .option("--image", "check an image: fail if a key or token is in it, and use no network")
    .option("--repository <owner/name>", "the repository that the trial login claims", "jobguard/doctor")
    .option(...POLICY_FLAG)
    .option(...JSON_FLAG)
    .action(async (options: Options) => {
      const findings = (await examine(options, context.env)).map(pastable);
      context.status = findings.some(({ fix }) => fix) ? 1 : 0;
      if (options.json) return sayJson({ ok: context.status === 0, findings });
      for (const { check, message, fix, advice } of findings)
        say(
          `${fix ? "FAIL" : advice ? "warn" : "ok  "} ${check.padEnd(7)} ${message}`,
          ...(fix || advice ? [`     fix     ${fix ?? advice}`] : []),
        );
    });
};
