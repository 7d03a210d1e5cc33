import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { Fault } from "./fault";

export interface User {
  name: string;
  uid: number;
  gid: number;
  groups: number[];
}

/** What id prints, such as `uid=1001(ci) gid=1001(ci) groups=1001(ci),999(docker)`. */
const ID_OUTPUT = /^uid=(\d+)(?:\((.*?)\))? gid=(\d+).*? groups=(.*)/;

export function existingUser(name: string): User | undefined {
  const { status, stdout } = spawnSync("/usr/bin/id", ["--", name], { encoding: "utf8", env: {} });
  const [, uid, known, gid, groups = ""] = ID_OUTPUT.exec(stdout ?? "") ?? [];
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

/** The ids of a user's live processes, on Linux. */
export function processesOf({ uid }: User): string[] {
  const isLive = (pid: string): boolean => {
    try {
      const status = readFileSync(`/proc/${pid}/status`, "utf8");
      // A process whose main thread has ended also shows as Z, while its other threads still run.
      const isZombie = /^State:\tZ/m.test(status) && /^Threads:\t1$/m.test(status);
      return status.includes(`\nUid:\t${uid}\t`) && !isZombie;
    } catch {
      return false;
    }
  };
  return existsSync("/proc/self")
    ? readdirSync("/proc").filter((name) => /^\d+$/.test(name) && isLive(name))
    : [];
}

const KILL_WAIT = 30_000;

/** Only for a user who exists to run one job at a time. */
export function endProcessesOf(user: User): void {
  if (user.uid === 0) throw new Fault("usage", `${user.name} is root`);
  for (const end = Date.now() + KILL_WAIT; Date.now() < end;) {
    // Sent as that user, the signal reaches all its processes in one step, which no fork can outrun.
    spawnSync("/bin/sh", ["-c", "kill -KILL -1"], { uid: user.uid, gid: user.gid, env: {}, cwd: "/" });
    if (processesOf(user).length === 0) return;
  }
  throw new Fault("usage", `a process of ${user.name} does not end`);
}
