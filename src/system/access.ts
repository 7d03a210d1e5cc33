import { existsSync, realpathSync, statSync, type Stats } from "node:fs";
import { dirname } from "node:path";
import type { User } from "../base/users";

// These go by owner, group and mode. They do not see ACLs or read-only mounts.

export const [READ, WRITE] = [4, 2];
const [SEARCH, STICKY] = [1, 0o1000];

export function allows({ uid, gid, mode }: Stats, user: User, bit: number): boolean {
  return (
    user.uid === 0 || Boolean(mode & (bit << (uid === user.uid ? 6 : user.groups.includes(gid) ? 3 : 0)))
  );
}

/** The path and the folders above it, up to `top` but without it. */
function chain(path: string, top: string): string[] {
  return path === top || path === dirname(path) ? [] : [path, ...chain(dirname(path), top)];
}

export function canUse(user: User, path: string, top: string, use: "read" | "write"): boolean {
  const own = use === "read" ? READ : WRITE;
  return (
    existsSync(path) &&
    chain(path, top).every((each) => allows(statSync(each), user, each === path ? own : SEARCH))
  );
}

/** The file or folder through which the user could change what is at the path. */
export function writableThrough(user: User, path: string, top: string): string | undefined {
  if (!existsSync(path)) return undefined;
  return [...chain(path, top), ...chain(realpathSync(path), top)].find((each, index) => {
    const stat = statSync(each);
    // In a sticky folder only an entry's owner can replace it.
    return stat.uid === user.uid || (allows(stat, user, WRITE) && (index === 0 || !(stat.mode & STICKY)));
  });
}

/** The folders above the path that the user cannot pass through. */
export const closedFolders = (user: User, path: string, top: string): string[] =>
  chain(dirname(path), top).filter((each) => existsSync(each) && !allows(statSync(each), user, SEARCH));
