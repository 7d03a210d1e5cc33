import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { errorCode } from "../base/fault";
import type { Env } from "../base/files";
import { dig, digText, parseJson } from "../base/json";
import { attemptFile } from "./admission";
import { foldersOf, type GitLabSettings } from "./config";
import { holderOf, isAbandoned, type Holder } from "./holder";
import type { Response } from "./response";

// Each job on the host takes the lowest free slot. That gives it a user, and folders whose paths are the same as for
// the project's last job in that slot, which a cached Python venv needs. The runner's own number for a slot is a
// variable that the job's author can set.

export interface Slot {
  /** The file that holds this, for as long as the slot is taken. */
  lock: string;
  holder: Holder;
  user: string;
  /** Whether the user is this slot's alone. */
  isDedicated: boolean;
  builds: string;
  cache: string;
}

const MOST_SLOTS = 1000;
/** Longer than any clearing takes. One that was itself killed is then taken up again. */
const CLEARING_TIME = 600_000;

const locksOf = (settings: GitLabSettings): string => join(foldersOf(settings).builds, ".slots");

function slotIn(path: string): Slot | undefined {
  try {
    return parseJson(fs.readFileSync(path, "utf8")) as Slot | undefined;
  } catch {
    return undefined;
  }
}

/** Creates the file unless it is there. Its folder goes whenever the last slot is freed. */
function createOnce(path: string, text: string): boolean {
  for (;;) {
    try {
      fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      fs.writeFileSync(path, text, { flag: "wx", mode: 0o600 });
      return true;
    } catch (error) {
      if (errorCode(error) === "EEXIST") return false;
      if (errorCode(error) !== "ENOENT") throw error;
    }
  }
}

/** The slot that this attempt has, if any. */
export const ownSlot = (env: Env): Slot | undefined => slotIn(attemptFile(env, "slot"));

/** Gives nothing if all the users are busy. */
export function claimSlot(settings: GitLabSettings, response: Response, env: Env): Slot | undefined {
  const own = ownSlot(env);
  if (own) return own;
  const { builds, cache } = foldersOf(settings);
  const project = `project-${Number(digText(response, "job_info", "project_id"))}`;
  // As under GitLab's own executors, a protected ref does not read a cache that any branch can write.
  const reach = dig(response, "git_info", "protected") === true ? "-protected" : "";
  const holder = holderOf(env);
  fs.mkdirSync(builds, { recursive: true, mode: 0o755 });
  for (let index = 0; index < (settings.users?.length ?? MOST_SLOTS); index++) {
    const user = settings.users?.[index] ?? settings.user ?? "";
    const name = settings.users ? user : `${user}-${index}`;
    const slot: Slot = {
      ...{ holder, user, isDedicated: settings.users !== undefined, lock: join(locksOf(settings), name) },
      builds: join(builds, `${project}-${name}`),
      cache: join(cache, `cache-${project}${reach}-${name}`),
    };
    if (!createOnce(slot.lock, JSON.stringify(slot))) continue;
    fs.writeFileSync(attemptFile(env, "slot"), JSON.stringify(slot), { mode: 0o600 });
    return slot;
  }
  return undefined;
}

export function freeSlot({ lock, holder }: Slot): void {
  fs.rmSync(attemptFile({ JOB_RESPONSE_FILE: holder.file }, "slot"), { force: true });
  for (const path of [lock, `${lock}~clearing`]) fs.rmSync(path, { force: true });
  try {
    fs.rmdirSync(dirname(lock));
  } catch {
    // Another job has a slot.
  }
}

/** The slots that a killed runner left. Each is given to only one of the jobs that ask at once. */
export function* abandonedSlots(settings: GitLabSettings): Generator<Slot> {
  const folder = locksOf(settings);
  const isLeft = (slot: Slot | undefined): slot is Slot => slot !== undefined && isAbandoned(slot.holder);
  for (const lock of namesIn(folder).map((name) => join(folder, name))) {
    if (!isLeft(slotIn(lock))) continue;
    const mark = `${lock}~clearing`;
    const markedAt = fs.statSync(mark, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
    if (Date.now() - markedAt > CLEARING_TIME) fs.rmSync(mark, { force: true });
    if (!createOnce(mark, "")) continue;
    // Another job can have cleared it, and taken it, since it was read.
    const slot = slotIn(lock);
    if (isLeft(slot)) yield slot;
    else fs.rmSync(mark, { force: true });
  }
}

function namesIn(folder: string): string[] {
  try {
    return fs.readdirSync(folder);
  } catch {
    return [];
  }
}
