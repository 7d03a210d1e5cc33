import { dirname, isAbsolute, resolve } from "node:path";
import { asFault, Fault } from "../../../base/fault";
import type { Env } from "../../../base/files";
import { count } from "../../../base/text";
import { hookVariable } from "../../../github/next-hook";
import { checkGitLab } from "../../../gitlab/doctor";
import { exampleOf } from "../../../policy/example";
import { PolicyFile } from "../../../policy/load";
import { usesVault } from "../../../policy/needs";
import type { Policy } from "../../../policy/policy";
import { PolicyFault, showProblem } from "../../../policy/problem";
import { filesUnder, readIfThere, under } from "../../../system/files";
import { runnerUser, singleUseOf } from "../host";
import { DEFAULT_PREFIX, envFileOf, installedRunners, type Host } from "../install";
import { policyPath } from "../../policy/load";
import { RunnerEnv } from "../../../system/runner-env";
import { jobUser } from "../../../single-use/credentials";
import type { Finding } from "./finding";
import { checkApp } from "./github-app";
import { checkHooks, checkWritable, type Patient } from "./host";
import { checkImage } from "./image";
import { checkIsolation } from "./isolation";
import { checkAuditLog, checkKey, checkNamedFiles } from "./named-files";
import { checkVariables } from "./variables";
import { checkVault } from "./vault";

export interface DoctorOptions extends Omit<Host, "prefix"> {
  policy?: string;
  user?: string;
  image?: boolean;
  repository: string;
}

/** The variables of this shell that count as the runner's too. */
const INHERITED = ["PATH", "JOBGUARD_POLICY"];
/** While an image is built, a token in the environment may end up in it. */
const INHERITED_BY_IMAGE = [...INHERITED, "VAULT_TOKEN", "BAO_TOKEN"];
/** Finds `gitlab:` or `"gitlab":` at the start of a line, even in a policy that does not parse. */
const GITLAB_SECTION = /^["\s]*gitlab"?:/m;

/** With no flag and no hook among this process's variables, the admin means the runner that `install` was run for. */
function withRunner(options: DoctorOptions, env: Env): DoctorOptions {
  const { runnerDir, system, root, image } = options;
  if (runnerDir || system || root || image || env[hookVariable("STARTED")]) return options;
  const runners = installedRunners(DEFAULT_PREFIX);
  if (runners.length > 1) throw new Fault("usage", `give --runner-dir with one of ${runners.join(", ")}`);
  return { ...options, runnerDir: runners[0] };
}

function patientOf(options: DoctorOptions, env: Env): Patient {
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
    (options.image ? INHERITED_BY_IMAGE : INHERITED).includes(name),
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

export async function examineHost(options: DoctorOptions, env: Env): Promise<Finding[]> {
  const patient = patientOf(withRunner(options, env), env);
  const path = under(options.root, policyPath(patient.env, options.policy));
  const { policy, findings } = await checkPolicy(path, options.root);
  // With mistakes in a GitLab host's policy, the checks for GitHub's runner would only mislead.
  if (!policy && GITLAB_SECTION.test(readIfThere(path)?.toString() ?? "")) return findings;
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
