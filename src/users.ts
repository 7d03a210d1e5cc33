import { execFileSync } from "node:child_process";
import { Fault } from "./fault";

export interface User {
  name: string;
  uid: number;
  gid: number;
  groups: number[];
}

/** A user by name or by number. A number needs no account here, as when an image is built from outside. */
export function findUser(name: string): User {
  const id = (flag: string): number[] =>
    execFileSync("/usr/bin/id", [flag, "--", name], { encoding: "utf8", stdio: ["ignore", "pipe", "ignore"] })
      .trim()
      .split(" ")
      .map(Number);
  try {
    return { name, uid: id("-u")[0] ?? NaN, gid: id("-g")[0] ?? NaN, groups: id("-G") };
  } catch {
    if (/^\d+$/.test(name)) return { name, uid: Number(name), gid: Number(name), groups: [Number(name)] };
    throw new Fault("usage", `there is no user ${name}`);
  }
}
