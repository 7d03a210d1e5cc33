import { lstatSync } from "node:fs";
import { join } from "node:path";
import { Fault } from "../../base/fault";
import { existingUser, findUser, type User } from "../../base/users";
import { groupId } from "../../single-use/credentials";
import { groupsOf } from "../../system/runners";
import { Registry } from "./registry";
import { runnerFolderOf, servicesOf, type Host } from "./runner";

/** A hardened runner's folder is root's, but its logs, its work folder and its registration are the user's. */
const USERS_OWN = ["_diag", "_work", ".", ".runner", "bin"];

const GROUP_WRITES = 0o020;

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
  const [user, { uid, gid, mode }] = [findUser(owners[0] ?? "0"), lstatSync(folder)];
  // In a locked folder the runner writes through its group. A job may have moved any other user's file there.
  if (uid === 0 && mode & GROUP_WRITES && user.uid !== 0 && !user.groups.includes(gid))
    throw new Fault(
      "usage",
      `${user.name} has files in ${folder}, but is not of its group`,
      "Name the runner's user with --user.",
    );
  return user;
}

/** The admin's word, else that of the runner's service or of the last install, else the owner of its files. */
export function runnerUser(host: Host, name: string | undefined): User | undefined {
  if (process.platform === "win32") return undefined;
  // An image's accounts are not this host's.
  const unit = host.root ? undefined : servicesOf(host).find((each) => each.all("User").length > 0);
  const stated = name ? findUser(name) : existingUser(unit?.all("User").at(-1) ?? "");
  const [group] = unit?.all("Group").slice(-1) ?? [];
  const groups = unit ? groupsOf(unit).map(groupId) : [];
  // A unit's Group= takes the place of the account's own.
  const own = stated?.groups.filter((gid) => !group || gid !== stated.gid) ?? [];
  if (stated) return { ...stated, gid: group ? groupId(group) : stated.gid, groups: [...own, ...groups] };
  const folder = runnerFolderOf(host);
  if (!folder) return undefined;
  // Once the folder is root's, a job could move its own files away, and leave only one of another user's.
  const recorded = lstatSync(folder).uid === 0 ? new Registry(host).entry.user : undefined;
  return recorded ? findUser(recorded) : ownerOf(folder);
}
