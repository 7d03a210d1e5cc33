import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { dirname, resolve } from "node:path";
import { Fault } from "../base/fault";
import { endProcessesOf, existingUser, findUser, processesOf, type User } from "../base/users";
import { credentialPath } from "../identity/credential";
import type { Settings } from "../policy/policy";
import { freeSlot, type Slot } from "./slots";

// The user that runs a job's scripts on the host: what it may reach, and what is done to all that it leaves.

/** A user can be named by its id, such as `1001`, and then needs no account. */
const isUserId = (name: string): boolean => /^\d+$/.test(name);

/** Runs a script with the argument as $0, and says whether it succeeded. */
export function asUser({ uid, gid }: User, script: string, ...words: string[]): boolean {
  const { status, error } = spawnSync("/bin/sh", ["-c", script, ...words], {
    uid,
    gid,
    cwd: "/",
    stdio: "ignore",
    env: { PATH: "/usr/bin:/bin" },
  });
  if (error) throw error;
  return status === 0;
}

/** Throws unless jobs can safely run as this user. */
export function verifyUser(name: string, settings: Settings, policyPath: string, jobFile?: string): void {
  if (!existingUser(name) && !isUserId(name))
    throw new Fault("usage", `there is no user ${name}`, `useradd --system ${name}`);
  const user = findUser(name);
  if (user.uid === 0)
    throw new Fault(
      "policy",
      `gitlab.user is ${name}, who can read the runner key`,
      "Name a user with no privileges.",
    );
  if (process.getuid?.() !== 0)
    throw new Fault(
      "policy",
      `only root can run a job as ${name}`,
      "Run gitlab-runner as root, as its service does.",
    );
  const { vault, aws, azure, folder } = settings;
  // Owning a file (`-O`) counts too, since an owner can give itself any right.
  for (const file of [
    credentialPath(settings),
    vault?.client_key,
    aws?.token_file,
    azure?.token_file,
    jobFile,
  ]) {
    if (file && asUser(user, '[ -r "$0" ] || [ -O "$0" ]', resolve(folder, file)))
      throw new Fault(
        "key",
        `the job's user ${name} can read ${resolve(folder, file)}`,
        "Make it root's, with mode 600.",
      );
  }
  const included = (settings.include ?? []).flatMap((entry) =>
    typeof entry === "string" ? resolve(folder, entry) : [],
  );
  const inFolders = included.flatMap((path) =>
    fs.statSync(path, { throwIfNoEntry: false })?.isDirectory()
      ? fs.readdirSync(path).map((name) => resolve(path, name))
      : [],
  );
  for (const path of [policyPath, folder, ...included, ...inFolders]) {
    if (asUser(user, '[ -w "$0" ] || [ -O "$0" ]', path))
      throw new Fault("policy", `the job's user ${name} can change ${path}`, "Let only root write it.");
  }
}

/** Gives a folder, and no link in its place, to one owner alone. */
function giveFolder(path: string, { uid, gid }: Pick<User, "uid" | "gid">): void {
  const fd = fs.openSync(path, fs.constants.O_DIRECTORY | fs.constants.O_NOFOLLOW);
  fs.fchownSync(fd, uid, gid);
  fs.fchmodSync(fd, 0o700);
  fs.closeSync(fd);
}

const ROOT = { uid: 0, gid: 0 };

export function openSlot(slot: Slot, user: User): void {
  removeBuilds(slot, user);
  for (const folder of [slot.builds, slot.cache]) {
    const top = dirname(folder);
    fs.mkdirSync(top, { recursive: true, mode: 0o755 });
    // Whoever made the folder above, jobs must be able to pass through it, and must not own it.
    const { uid, mode } = fs.statSync(top);
    if (uid === user.uid) fs.chownSync(top, 0, 0);
    fs.chmodSync(top, mode | 0o011);
    fs.mkdirSync(folder, { recursive: true });
    giveFolder(folder, user);
    if (!asUser(user, 'cd "$0"', folder))
      throw new Fault(
        "delivery",
        `${user.name} cannot reach ${folder}`,
        `Let all users pass through the folders above ${top}.`,
      );
  }
}

/** The job's user removes what it can, so that root walks as little as possible of a tree that a job made. */
function removeBuilds({ builds }: Slot, user: User): void {
  if (!fs.existsSync(builds)) return;
  asUser(user, 'chmod -R u+rwX "$0"; find "$0" -mindepth 1 -delete', builds);
  giveFolder(builds, ROOT);
  if (fs.readdirSync(builds).length > 0)
    asUser({ ...user, ...ROOT }, 'rm -rf --one-file-system "$0"/* "$0"/.[!.]* "$0"/..?*', builds);
  fs.rmdirSync(builds);
}

/** Where jobs share a user, a job's processes are known only by their home or their working folder. */
function endProcessesIn({ builds }: Slot, user: User): void {
  const isOfSlot = (pid: string): boolean => {
    try {
      const hasHome = fs
        .readFileSync(`/proc/${pid}/environ`, "latin1")
        .split("\0")
        .includes(`HOME=${builds}`);
      return hasHome || `${fs.readlinkSync(`/proc/${pid}/cwd`)}/`.startsWith(`${builds}/`);
    } catch {
      return false;
    }
  };
  for (let round = 0; round < 20; round++) {
    const pids = processesOf(user).filter(isOfSlot);
    if (pids.length === 0) return;
    asUser(user, 'kill -KILL "$@"', "-", ...pids);
  }
}

/** Ends the job's processes, removes its files, closes its cache to the next project, and frees the slot. */
export function clearSlot(slot: Slot): void {
  const user = existingUser(slot.user) ?? (isUserId(slot.user) ? findUser(slot.user) : undefined);
  // Nothing ran in a slot whose folder was never made, so a refused job ends nobody's processes.
  if (user && user.uid !== 0 && fs.existsSync(slot.builds)) {
    if (slot.isDedicated) endProcessesOf(user);
    else endProcessesIn(slot, user);
    if (fs.existsSync(slot.cache)) giveFolder(slot.cache, ROOT);
    removeBuilds(slot, user);
  }
  freeSlot(slot);
}
