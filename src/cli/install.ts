import { statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import type { Command } from "commander";
import {
  DEFAULT_PREFIX,
  envFileOf,
  planInstall,
  planUninstall,
  type Change,
  type Host,
} from "../admin/install";
import { Fault } from "../fault";
import { writeAll } from "../files";
import { configToml } from "../gitlab/config";
import { findUser, type User } from "../users";
import { JSON_FLAG, note, POLICY_FLAG, policyPath, say, sayJson, type Register } from "./context";

interface Options extends Host {
  policy?: string;
  user?: string;
  dryRun?: boolean;
  json?: boolean;
}

export const USER_FLAG = [
  "--user <name>",
  "the runner's user, by name or id (default: the owner of --runner-dir)",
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

function carryOut(changes: Change[], options: Options): void {
  // What root writes, the runner's user must be able to read.
  process.umask(0o022);
  if (!options.dryRun) for (const change of changes) change.apply();
  const descriptions = changes.map(({ description }) => description);
  if (options.json) return sayJson({ dryRun: options.dryRun === true, changes: descriptions });
  const tell = options.gitlab ? note : say;
  tell(...descriptions.map((text) => `${options.dryRun ? "would" : "done:"} ${text}`));
  if (changes.length === 0) tell("Nothing to change.");
  if (!options.dryRun)
    tell(
      `Restart the runner${options.gitlab ? " once its config.toml is edited and the policy's gitlab.user exists (useradd --system gitlab-job)" : ": it reads its variables only when it starts"}.`,
    );
}

export const install: Register = (program, { env, hookFolder }) => {
  changeFlags(program.command("install").description("copy the hook into place and point a runner at it"))
    .option(...POLICY_FLAG)
    .option(...USER_FLAG)
    .action((options: Options) => {
      const host = hostOf(options);
      const [flag, shell] = [options.policy, env.JOBGUARD_POLICY].map((path) =>
        path ? resolve(path) : undefined,
      );
      carryOut(planInstall(host, hookFolder, { flag, shell }, runnerUser(host, options.user)), options);
      if (host.gitlab && !options.json)
        writeAll(1, configToml(join(host.prefix, "hook/bin/jobguard"), resolve(policyPath(env, flag))));
    });
};

export const uninstall: Register = (program) => {
  changeFlags(
    program.command("uninstall").description("undo install; the policy, the key and the audit log stay"),
  ).action((options: Options) => carryOut(planUninstall(hostOf(options)), options));
};
