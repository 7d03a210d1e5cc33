import { execFileSync, spawnSync } from "node:child_process";
import { Fault } from "./fault";

export interface User {
  name: string;
  uid: number;
  gid: number;
  groups: number[];
}

function id(flag: string, name: string): string[] {
  const text = execFileSync("/usr/bin/id", [flag, "--", name], {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "ignore"],
  });
  return text.trim().split(" ");
}

export function existingUser(name: string): User | undefined {
  try {
    return {
      name: id("-un", name).join(" "),
      uid: Number(id("-u", name)),
      gid: Number(id("-g", name)),
      groups: id("-G", name).map(Number),
    };
  } catch {
    return undefined;
  }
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
