import { randomUUID } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { Deadline } from "../base/deadline";
import { causeOf, errorCode } from "../base/fault";
import type { Env } from "../base/files";
import { parseJson } from "../base/json";
import { endProcessesOf, type User } from "../base/users";
import { release, type Kept } from "../stores/release";
import { readIfThere } from "../system/files";
import { RunnerEnv } from "../system/runner-env";
import { appendToLog, auditPath } from "./audit-log";
import { copiesFor, policyFileOf, settingsOf } from "./credentials";
import { system, systemctl } from "./service";
import { placesOf, signerPrefix, type Setup } from "./setup";
import { readUnlinked } from "../system/trusted";

// What root does after a job. It reads nothing that the job could write. Each step can be repeated, and the next
// start repeats them all, since a crash or a power cut skips them.

const REVOKE_WAIT = 5000;
const ROOM = { bytes: 2 ** 30, files: 100_000 };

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
  const file = lines ? policyFileOf(setup) : undefined;
  // Only a valid policy can say that there is to be no log.
  const log = file && (auditPath(file.essentials()) ?? auditPath(file.validate()));
  if (log && lines) appendToLog(log, lines);
  fs.rmSync(audit, { force: true });
}

async function revokeTokens(setup: Setup, user: User, kept: Kept, env: Env): Promise<string[]> {
  const settings = await settingsOf(setup);
  const copies = new Map(Object.entries(copiesFor(settings, user)));
  const lines = new RunnerEnv(readUnlinked(join(setup.runnerDir, ".env")));
  const variables = { ...env, ...lines.variables() };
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

/** Where systemd keeps the units that `systemd-run` makes. */
const TRANSIENT = "/run/systemd/transient";

/** A signer that is at work revokes the host's token by itself, now that the hook is gone. */
function withdrawSigner(setup: Setup): void {
  const isOwn = (name: string): boolean => name.startsWith(signerPrefix(setup)) && name.endsWith(".socket");
  if (fs.existsSync(TRANSIENT) && fs.readdirSync(TRANSIENT).some(isOwn))
    systemctl("stop", "--no-block", `${signerPrefix(setup)}*.socket`);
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
  // systemd has killed the unit's processes, but does not always wait for them.
  endProcessesOf(user);
  withdrawSigner(setup);
  discardFolder(setup, say);
  const kept = parseJson(readIfThere(places.token)?.toString() ?? "") as Kept | undefined;
  const failures =
    kept && (await revokeTokens(setup, user, kept, env).catch((error: unknown) => [causeOf(error)]));
  for (const failure of failures ?? []) say(`Cannot clean up after the job: ${failure}.`);
  fs.rmSync(places.token, { force: true });
  saveAuditLines(setup);
}
