import { existsSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import type { Command } from "commander";
import type { Change } from "../admin/change";
import { under } from "../admin/files";
import {
  DEFAULT_PREFIX,
  envFileOf,
  planInstall,
  planUninstall,
  policyOf,
  type Host,
  type Policies,
} from "../admin/install";
import { planSingleUse, type SingleUsePlan } from "../admin/single-use/plan";
import { planRemoval } from "../admin/single-use/removal";
import { setupOf, setupsOf, type Setup } from "../admin/single-use/setup";
import { Fault } from "../base/fault";
import { writeAll } from "../base/files";
import { configToml } from "../gitlab/config";
import { DEFAULT_RUNNER_CONFIG, readRunnerConfig } from "../gitlab/runner-config";
import { PolicyFile } from "../policy/load";
import type { Settings } from "../policy/policy";
import { findUser, type User } from "../base/users";
import {
  collect,
  JSON_FLAG,
  note,
  POLICY_FLAG,
  policyPath,
  say,
  sayJson,
  type Context,
  type Register,
} from "./context";

export interface Options extends Host {
  policy?: string;
  user?: string;
  singleUse?: boolean;
  keep?: string[];
  keepRootAccess?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

export const USER_FLAG = [
  "--user <name>",
  "the runner's user, by name or id (default: the owner of --runner-dir). On GitLab, the jobs' user",
] as const;

export function hostFlags(command: Command): Command {
  return command
    .option("--runner-dir <folder>", "a GitHub runner's folder, with its .env")
    .option("--system", "every runner that reads /etc/environment")
    .option("--root <folder>", "act on a file system that is mounted here, as for an image");
}

export function runnerUser(host: Host, name: string | undefined): User | undefined {
  if (process.platform === "win32") return undefined;
  if (name) return findUser(name);
  const envFile = host.runnerDir && envFileOf(host);
  if (!envFile) return undefined;
  // A hardened runner's folder is root's, but its work folder and its logs are the user's.
  const owners = ["_diag", "_work", "."].map(
    (each) => statSync(join(dirname(envFile), each), { throwIfNoEntry: false })?.uid,
  );
  return findUser(String(owners.find(Boolean) ?? 0));
}

function changeFlags(command: Command): Command {
  return hostFlags(command)
    .option("--gitlab", "a GitLab runner's custom executor")
    .option("--prefix <folder>", "where the hook lives", DEFAULT_PREFIX)
    .option("--dry-run", "say what would change, and change nothing")
    .option(...JSON_FLAG);
}

function hostOf(options: Options): Host {
  if ([options.runnerDir, options.system, options.gitlab].filter(Boolean).length !== 1) {
    throw new Fault("usage", "give one of --runner-dir, --system and --gitlab");
  }
  return { ...options, prefix: resolve(options.prefix) };
}

/** How the runner starts, if it is single-use. */
export function singleUseOf(host: Host): Setup | undefined {
  const envFile = host.runnerDir && !host.root && envFileOf(host);
  return envFile ? setupOf(dirname(envFile)) : undefined;
}

/** A later install without the flag, as for an upgrade, leaves the runner single-use with what it keeps. */
function singleUsePlan(host: Host, policies: Policies, options: Options): Promise<SingleUsePlan> | undefined {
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

/** Says whether the runner must be restarted. */
export function carryOut(changes: Change[], options: Options, notes: string[] = []): boolean {
  // What root writes, the runner's user must be able to read.
  process.umask(0o022);
  if (!options.dryRun) for (const change of changes) change.apply();
  const descriptions = changes.map(({ description }) => description);
  const restart = changes.some(({ needsRestart }) => needsRestart || options.gitlab);
  const tell = options.gitlab ? note : say;
  if (options.json) sayJson({ dryRun: options.dryRun === true, changes: descriptions, notes, restart });
  else
    tell(
      ...descriptions.map((text) => `${options.dryRun ? "would" : "done:"} ${text}`),
      ...(changes.length === 0 ? ["Nothing to change."] : []),
      ...notes,
    );
  return restart && !options.dryRun && !options.json;
}

export function sayRestart({ gitlab }: Host): void {
  if (gitlab) note("Restart the runner once its config.toml is edited and the policy's users exist.");
  else say("Restart the runner: it reads its variables only when it starts.");
}

function folderWarnings(host: Host): string[] {
  const folder = host.runnerDir && dirname(envFileOf(host) ?? "");
  const signs = ["config.sh", "config.cmd", ".runner", "bin/Runner.Listener", "bin/Runner.Worker"];
  return folder && !signs.some((name) => existsSync(join(folder, name)))
    ? [`warning: ${folder} is no runner's folder: it has no config.sh and no bin/Runner.Listener.`]
    : [];
}

export async function planFor(
  host: Host,
  options: Options,
  { env, hookFolder }: Context,
): Promise<{ changes: Change[]; notes: string[] }> {
  const [flag, shell] = [options.policy, env.JOBGUARD_POLICY].map((path) =>
    path ? resolve(path) : undefined,
  );
  const single = await singleUsePlan(host, { flag, shell }, options);
  // On GitLab and on a single-use runner the audit log is root's.
  const starter = host.gitlab
    ? {
        gitlab: {
          user: options.user ?? "gitlab-job",
          url: readRunnerConfig(under(host.root, DEFAULT_RUNNER_CONFIG))?.runners[0]?.url,
        },
      }
    : { owner: single ? undefined : runnerUser(host, options.user) };
  return {
    changes: [...planInstall(host, hookFolder, { flag, shell }, starter), ...(single?.changes ?? [])],
    notes: [...folderWarnings(host), ...(single?.notes ?? [])],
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

export const install: Register = (program, context) => {
  changeFlags(program.command("install").description("copy the hook into place and point a runner at it"))
    .option(...POLICY_FLAG)
    .option(...USER_FLAG)
    .option("--single-use", "have the runner's systemd service start afresh for each job")
    .option("--keep <folder>", "with --single-use, keep this cache between jobs; may be repeated", collect)
    .option(
      "--keep-root-access",
      "with --single-use, keep Docker's group and the like, which voids its promise",
    )
    .action(async (options: Options) => {
      const host = hostOf(options);
      const { changes, notes } = await planFor(host, options, context);
      if (carryOut(changes, options, notes)) sayRestart(host);
      const policy = resolve(policyPath(context.env, options.policy));
      if (host.gitlab && !options.json)
        writeAll(
          1,
          configToml(join(host.prefix, "hook/bin/jobguard"), policy, timesIn(under(host.root, policy))),
        );
    });
};

export const uninstall: Register = (program) => {
  changeFlags(
    program.command("uninstall").description("undo install; the policy, the key and the audit log stay"),
  ).action((options: Options) => {
    const host = hostOf(options);
    const single = singleUseOf(host);
    const removals = single ? setupsOf(single.runnerDir).flatMap(planRemoval) : [];
    if (carryOut([...removals, ...planUninstall(host)], options)) sayRestart(host);
  });
};
