import { spawnSync } from "node:child_process";
import { Fault } from "./fault";

export interface User {
  name: string;
  uid: number;
  gid: number;
  groups: number[];
}

export function existingUser(name: string): User | undefined {
  const { status, stdout } = spawnSync("/usr/bin/id", ["--", name], { encoding: "utf8", env: {} });
  const [, uid, known, gid, groups = ""] =
    /^uid=(\d+)(?:\((.*?)\))? gid=(\d+).*? groups=(.*)/.exec(stdout ?? "") ?? [];
  const ids = [...groups.matchAll(/(?:^|,)(\d+)/g)].map(([, id]) => Number(id));
  return status === 0 && uid
    ? { name: known ?? name, uid: Number(uid), gid: Number(gid), groups: ids }
    : undefined;
}

/** A user by name or by number. A number needs no account here, as when an image is built from outside. */
export function findUser(name: string): User {
  const user = existingUser(name);
  if (user) return user;
  if (/^\d+$/.test(name)) return { name, uid: Number(name), gid: Number(name), groups: [Number(name)] };
  throw new Fault("usage", `there is no user ${name}`);
}

/** A group whose name is missing or has a space, as a directory's can, is given by its number. */
export function groupNamesOf({ groups }: User): string[] {
  return groups.map((gid) => {
    const { stdout } = spawnSync("/usr/bin/getent", ["group", String(gid)], { encoding: "utf8" });
    return /^([\w.-]+):/.exec(stdout ?? "")?.[1] ?? String(gid);
  });
}
