import { spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Deadline } from "../../deadline";
import { causeOf, errorCode, Fault } from "../../fault";
import type { Env } from "../../files";
import { parseJson } from "../../json";
import type { Kept } from "../../platform";
import { release } from "../../stores/release";
import type { User } from "../../users";
import { readIfThere } from "../files";
import { RunnerEnv } from "../runner-env";
import { appendToLog, auditPath } from "./audit-log";
import { copiesFor, policyFileOf, settingsOf } from "./credentials";
import { system, systemctl } from "./service";
import { placesOf, type Setup } from "./setup";
import { readTrusted } from "./trusted";

// What root does after a job. It reads nothing that the job could write. Each step can be repeated, and the next
// start repeats them all, since a crash or a power cut skips them.

const KILL_WAIT = 30_000;
const REVOKE_WAIT = 5000;
const ROOM = { bytes: 2 ** 30, files: 100_000 };

function hasProcesses({ uid }: User): boolean {
  const isLive = (pid: string): boolean => {
    try {
      const status = fs.readFileSync(`/proc/${pid}/status`, "utf8");
      const isZombie = /^State:\tZ/m.test(status) && /^Threads:\t1$/m.test(status);
      return new RegExp(`^Uid:\\t${uid}\\t`, "m").test(status) && !isZombie;
    } catch {
      return false;
    }
  };
  return fs.readdirSync("/proc").some((name) => /^\d+$/.test(name) && isLive(name));
}

/** systemd has killed the unit's processes, but does not always wait for them. The user has no others. */
async function endProcesses(user: User): Promise<void> {
  for (const end = Date.now() + KILL_WAIT; Date.now() < end; await sleep(20)) {
    // Sent as that user, the signal reaches all its processes in one step, which no fork can outrun.
    spawnSync("/bin/sh", ["-c", "kill -KILL -1"], { uid: user.uid, gid: user.gid, env: {}, cwd: "/" });
    if (!hasProcesses(user)) return;
  }
  throw new Fault("usage", `a process of ${user.name} does not end`);
}

function isCramped(folder: string): boolean {
  const { bavail, bsize, files, ffree } = fs.statfsSync(folder);
  return bavail * bsize < ROOM.bytes || (files > 0 && ffree < ROOM.files);
}

function discardFolder(setup: Setup, say: (text: string) => void): void {
  const { job, trash, sweeper } = placesOf(setup);
  fs.mkdirSync(trash, { recursive: true, mode: 0o700 });
  const hasFolder = fs.existsSync(job);
  try {
    if (hasFolder) fs.renameSync(job, join(trash, randomUUID()));
  } catch (error) {
    if (errorCode(error) !== "ENOSPC") throw error;
    system("rm", ["-rf", "--one-file-system", job]);
  }
  try {
    // On a disk that is nearly full, the next job waits for the space.
    if (isCramped(trash))
      system("rm", ["-rf", "--one-file-system", ...fs.readdirSync(trash).map((name) => join(trash, name))]);
    else if (hasFolder) systemctl("start", "--no-block", sweeper);
  } catch (error) {
    say(`Earlier jobs' folders stay in ${trash} for now: ${causeOf(error)}.`);
  }
}

/** The lines stay where they are until the log has them. */
export function saveAuditLines(setup: Setup): void {
  const { audit } = placesOf(setup);
  const lines = readIfThere(audit)?.toString();
  const log = lines && auditPath(policyFileOf(setup).essentials());
  if (log) appendToLog(log, lines);
  fs.rmSync(audit, { force: true });
}

async function revokeTokens(setup: Setup, user: User, kept: Kept, env: Env): Promise<string[]> {
  const settings = settingsOf(setup);
  const copies = new Map(Object.entries(copiesFor(settings, user)));
  const lines = new RunnerEnv(readTrusted(join(setup.runnerDir, ".env")));
  const variables = { ...env, ...Object.fromEntries(lines.names().map((name) => [name, lines.get(name)])) };
  // The runner's variables can name files and sockets, and are not root's alone.
  process.setegid?.(user.gid);
  process.seteuid?.(user.uid);
  try {
    return await release(kept, variables, new Deadline(REVOKE_WAIT), () => ({ ...settings, copies }));
  } finally {
    process.seteuid?.(0);
    process.setegid?.(0);
  }
}

/** The hook removes the second name of the file for its audit lines. */
export function tookJob(setup: Setup): boolean {
  const { job, audit } = placesOf(setup);
  return fs.existsSync(job) && fs.statSync(audit, { throwIfNoEntry: false })?.nlink === 1;
}

export async function finishJob(
  setup: Setup,
  user: User,
  env: Env,
  say: (text: string) => void,
): Promise<void> {
  const places = placesOf(setup);
  await endProcesses(user);
  discardFolder(setup, say);
  const kept = parseJson(readIfThere(places.token)?.toString() ?? "") as Kept | undefined;
  const failures =
    kept && (await revokeTokens(setup, user, kept, env).catch((error: unknown) => [causeOf(error)]));
  for (const failure of failures ?? []) say(`Cannot clean up after the job: ${failure}.`);
  fs.rmSync(places.token, { force: true });
  saveAuditLines(setup);
}
