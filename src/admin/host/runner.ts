import { existsSync, lstatSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { Fault } from "../../base/fault";
import { existingUser, findUser, type User } from "../../base/users";
import { groupId } from "../../single-use/credentials";
import { setupOf, type Setup } from "../../single-use/setup";
import { isInside, under } from "../../system/files";
import { RunnerEnv } from "../../system/runner-env";
import { groupsOf, unitsOf } from "../../system/runners";
import { openToOthers, readJobsFile, withinOwners } from "../../system/trusted";
import type { Unit } from "../../system/units";

export const DEFAULT_PREFIX = process.platform === "win32" ? "C:\\ProgramData\\jobguard" : "/opt/jobguard";
export const SYSTEM_VARIABLES = "/etc/environment";

/** Which host to act on. All paths but `root` are as the runner will see them. */
export interface Host {
  root?: string;
  prefix: string;
  runnerDir?: string;
  system?: boolean;
  gitlab?: boolean;
}

export function runnerFolderOf({ root, runnerDir }: Host): string | undefined {
  if (!runnerDir) return undefined;
  const folder =
    root && isInside(resolve(root), resolve(runnerDir)) ? resolve(runnerDir) : under(root, runnerDir);
  if (!existsSync(folder)) throw new Fault("usage", `the runner's folder ${folder} does not exist`);
  // In its user's home, a job can put a link in the place of the runner's folder.
  return root ? folder : withinOwners(folder);
}

export function envFileOf(host: Host): string | undefined {
  const folder = runnerFolderOf(host);
  return folder ? join(folder, ".env") : host.system ? under(host.root, SYSTEM_VARIABLES) : undefined;
}

const firstReadings = new Map<string, Buffer | undefined>();

/** A job can change the file at any moment. So a command reads it once, and what it checks is what it writes back. */
export function variablesOf(host: Host): RunnerEnv {
  const path = envFileOf(host);
  if (path && !firstReadings.has(path)) firstReadings.set(path, readJobsFile(path));
  return new RunnerEnv(path ? firstReadings.get(path) : undefined);
}

/** Whether no job can have written the file, which is named as it is found now. */
export const isTrusted = ({ root }: Pick<Host, "root">, path: string): boolean =>
  !openToOthers(path, undefined, root);

export function servicesOf(host: Host): Unit[] {
  const folder = runnerFolderOf(host);
  return folder ? unitsOf(folder, host.root) : [];
}

/** How the runner starts, if it is single-use. */
export function singleUseOf(host: Host): Setup | undefined {
  const folder = !host.root && runnerFolderOf(host);
  return folder ? setupOf(folder) : undefined;
}

/** A hardened runner's folder is root's, but its logs, its work folder and its registration are the user's. */
const USERS_OWN = ["_diag", "_work", ".", ".runner", "bin"];

/** A job can make one of these a link to any user's file, and so a link counts by its own owner. */
function ownerOf(folder: string): User {
  const ids = USERS_OWN.map((name) => lstatSync(join(folder, name), { throwIfNoEntry: false })?.uid);
  const owners = [...new Set(ids.filter(Boolean))].map(String);
  if (owners.length > 1)
    throw new Fault(
      "usage",
      `the files in ${folder} belong to the users ${owners.map((id) => findUser(id).name).join(" and ")}`,
      "Name the runner's user with --user.",
    );
  return findUser(owners[0] ?? "0");
}

/** The admin's word, else that of the runner's service, else the owner of its files. */
export function runnerUser(host: Host, name: string | undefined): User | undefined {
  if (process.platform === "win32") return undefined;
  // An image's accounts are not this host's.
  const unit = host.root ? undefined : servicesOf(host).find((each) => each.all("User").length > 0);
  const stated = name ? findUser(name) : existingUser(unit?.all("User").at(-1) ?? "");
  const [group] = unit?.all("Group").slice(-1) ?? [];
  const groups = unit ? groupsOf(unit).map(groupId) : [];
  if (stated)
    return { ...stated, gid: group ? groupId(group) : stated.gid, groups: [...stated.groups, ...groups] };
  const envFile = host.runnerDir && envFileOf(host);
  return envFile ? ownerOf(dirname(envFile)) : undefined;
}
