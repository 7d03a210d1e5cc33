import { spawn, type ChildProcess } from "node:child_process";
import { existsSync, fchownSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { findUser, type User } from "../base/users";
import { hostPolicyPath } from "../policy/load";
import type { Settings } from "../policy/policy";
import { attemptFile } from "./admission";
import type { GitLabSettings } from "./config";
import type { Executor } from "./executor";
import { asUser, clearSlot, openSlot, verifyUser } from "./job-user";
import type { Response } from "./response";
import { claimSlot, ownSlot, type Slot } from "./slots";

/** What a job takes from the runner's own environment. The rest may hold the runner's secrets. */
const INHERITED = /^(?:PATH|LANG|LC_\w+|TZ|(?:https?|no)_proxy)$/i;

/** Runs scripts on the host, as another user. */
export class ShellExecutor implements Executor {
  /** Holds the running stage's process group, for a `cleanup` that follows a killed `run`. */
  private readonly groupFile: string;

  constructor(
    private readonly settings: GitLabSettings,
    private readonly response: Response,
    private readonly env: Env,
  ) {
    this.groupFile = attemptFile(env, "group");
  }

  private get slot(): Slot {
    const slot = claimSlot(this.settings, this.response, this.env);
    if (slot) return slot;
    throw new Fault("delivery", "each of gitlab.users has a job", "Add users, or lower the runner's limit.");
  }

  private get user(): User {
    return findUser(this.slot.user);
  }

  get secretsFolder(): string {
    return join(this.slot.builds, ".jobguard");
  }

  verify(settings: Settings): void {
    const { user, users } = this.settings;
    const name = ownSlot(this.env)?.user ?? user ?? users?.[0] ?? "";
    verifyUser(name, settings, hostPolicyPath(this.env), this.env.JOB_RESPONSE_FILE);
  }

  start(): void {
    const { slot, user } = this;
    process.umask(0o022);
    openSlot(slot, user);
    asUser(user, 'mkdir "$0/.tmp"', slot.builds);
  }

  shell(_: boolean, output: number): ChildProcess {
    const [{ builds }, { uid, gid, name }] = [this.slot, this.user];
    const inherited = Object.entries(this.env).filter(([variable]) => INHERITED.test(variable));
    // Opening /dev/stdout needs the right to the pipe itself.
    fchownSync(output, uid, gid);
    // With a socket for standard input, bash would read a .bashrc that an earlier stage could have written.
    const child = spawn("bash", ["--noprofile", "--norc"], {
      ...{ uid, gid, cwd: builds, detached: true },
      // The job's home and temporary files are in its builds folder, so that nothing there meets the next job.
      env: {
        ...Object.fromEntries(inherited),
        HOME: builds,
        TMPDIR: join(builds, ".tmp"),
        USER: name,
        LOGNAME: name,
      },
      stdio: ["pipe", output, output],
    });
    if (child.pid) writeFileSync(this.groupFile, String(child.pid));
    return child;
  }

  /** The signal is sent as the job's user, so that an id that has been reused reaches nobody else's process. */
  interrupt(force: boolean): void {
    if (existsSync(this.groupFile))
      asUser(this.user, `kill -s ${force ? "KILL" : "TERM"} -- "-$0"`, readFileSync(this.groupFile, "utf8"));
  }

  sweep(): void {
    this.interrupt(true);
    rmSync(this.groupFile, { force: true });
  }

  remove(): void {
    const slot = ownSlot(this.env);
    if (!slot) return;
    this.sweep();
    clearSlot(slot);
  }
}
