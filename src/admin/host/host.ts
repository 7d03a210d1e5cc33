import { existsSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { findUser, type User } from "../../base/users";
import { configToml } from "../../gitlab/config";
import { DEFAULT_RUNNER_CONFIG, readRunnerConfig } from "../../gitlab/runner-config";
import { PolicyFile } from "../../policy/load";
import type { Settings } from "../../policy/policy";
import { auditWarnings } from "./audit-file";
import type { Change } from "../../system/change";
import { commandWarnings } from "../../system/command";
import { under } from "../../system/files";
import { envFileOf, planInstall, planUninstall, policyOf, type Host, type Policies } from "./install";
import { planSingleUse, type SingleUsePlan } from "../../single-use/plan";
import { planRemoval } from "../../single-use/removal";
import { setupOf, setupsOf, type Setup } from "../../single-use/setup";
import type { Starter } from "./starter";

export interface InstallOptions {
  policy?: string;
  user?: string;
  singleUse?: boolean;
  keep?: string[];
  keepRootAccess?: boolean;
}

export function runnerUser(host: Host, name: string | undefined): User | undefined {
  if (process.platform === "win32") return undefined;
  if (name) return findUser(name);
  const envFile = host.runnerDir && envFileOf(host);
  if (!envFile) return undefined;
  // A hardened runner's folder is root's, but its logs, its work folder and its registration are the user's.
  const owners = ["_diag", "_work", ".", ".runner", "bin"].map(
    (each) => statSync(join(dirname(envFile), each), { throwIfNoEntry: false })?.uid,
  );
  return findUser(String(owners.find(Boolean) ?? 0));
}

/** How the runner starts, if it is single-use. */
export function singleUseOf(host: Host): Setup | undefined {
  const envFile = host.runnerDir && !host.root && envFileOf(host);
  return envFile ? setupOf(dirname(envFile)) : undefined;
}

/** A later install without the flag, as for an upgrade, leaves the runner single-use with what it keeps. */
function singleUsePlan(
  host: Host,
  policies: Policies,
  options: InstallOptions,
): Promise<SingleUsePlan> | undefined {
  const { singleUse, keep, keepRootAccess } = options;
  if (!singleUse && (keep || keepRootAccess))
    throw new Fault("usage", "--keep and --keep-root-access need --single-use");
  const earlier = singleUse ? undefined : singleUseOf(host);
  if (!singleUse && !earlier) return undefined;
  if (!host.runnerDir || host.root)
    throw new Fault("usage", "--single-use needs --runner-dir, and cannot act under --root");
  return planSingleUse({
    runnerDir: dirname(envFileOf(host) ?? ""),
    prefix: host.prefix,
    policy: policyOf(host, policies),
    keep: earlier?.kept.map(({ folder }) => folder) ?? (keep ?? []).map((folder) => resolve(folder)),
    keepsRootAccess: earlier?.keepsRootAccess ?? keepRootAccess === true,
  });
}

const SIGNS_OF_A_RUNNER = ["config.sh", "config.cmd", ".runner", "bin/Runner.Listener", "bin/Runner.Worker"];

export const isRunnersFolder = (folder: string): boolean =>
  SIGNS_OF_A_RUNNER.some((name) => existsSync(join(folder, name)));

function folderWarnings(host: Host): string[] {
  const folder = host.runnerDir && dirname(envFileOf(host) ?? "");
  return folder && !isRunnersFolder(folder)
    ? [`warning: ${folder} is no runner's folder: it has no config.sh and no bin/Runner.Listener.`]
    : [];
}

export async function planFor(
  host: Host,
  options: InstallOptions,
  { env, hookFolder }: { env: Env; hookFolder: string },
): Promise<{ changes: Change[]; notes: string[] }> {
  const [flag, shell] = [options.policy, env.JOBGUARD_POLICY].map((path) =>
    path ? resolve(path) : undefined,
  );
  const single = await singleUsePlan(host, { flag, shell }, options);
  // On GitLab and on a single-use runner the audit log is root's.
  const starter: Starter = host.gitlab
    ? {
        gitlab: {
          user: options.user ?? "gitlab-job",
          url: readRunnerConfig(under(host.root, DEFAULT_RUNNER_CONFIG))?.runners[0]?.url,
        },
      }
    : { owner: single ? undefined : runnerUser(host, options.user) };
  const changes = planInstall(host, hookFolder, { flag, shell }, starter);
  // Both plans can ask for the copy of Node.
  const isNew = ({ description }: Change): boolean =>
    !changes.some((each) => each.description === description);
  return {
    changes: [...changes, ...(single?.changes.filter(isNew) ?? [])],
    notes: [
      ...folderWarnings(host),
      ...(host.root ? [] : commandWarnings(hookFolder, host.prefix, env.PATH)),
      ...auditWarnings(host.root, policyOf(host, { flag, shell }), starter.owner),
      ...(single?.notes ?? []),
    ],
  };
}

/** A policy with mistakes is for `check` to report, and leaves the default times. */
function timesIn(path: string): Settings {
  try {
    return new PolicyFile(path).validate();
  } catch {
    return { folder: dirname(path) };
  }
}

/** The section for GitLab's config.toml. */
export const gitlabSection = (host: Host, policy: string): string =>
  configToml(join(host.prefix, "hook/bin/jobguard"), policy, timesIn(under(host.root, policy)));

export function removalsFor(host: Host): Change[] {
  const single = singleUseOf(host);
  return [...(single ? setupsOf(single.runnerDir).flatMap(planRemoval) : []), ...planUninstall(host)];
}
