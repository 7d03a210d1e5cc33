import { spawn, spawnSync, type ChildProcess, type SpawnOptionsWithoutStdio } from "node:child_process";
import {
  chmodSync,
  chownSync,
  existsSync,
  fchownSync,
  mkdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, join, resolve } from "node:path";
import { Fault } from "../fault";
import type { Env } from "../files";
import { credentialPath } from "../identity/credential";
import { hostPolicyPath } from "../policy/load";
import type { Settings } from "../policy/policy";
import { findUser, type User } from "../users";
import { attemptFile } from "./admission";
import { foldersOf, type GitLabSettings } from "./config";
import type { Executor } from "./executor";
import type { Response } from "./response";

/** What a job takes from the runner's own environment. The rest may hold the runner's secrets. */
const INHERITED = /^(?:PATH|LANG|LC_\w+|TZ|(?:https?|no)_proxy)$/i;

/** Runs scripts on the host, as another user. */
export class ShellExecutor implements Executor {
  readonly secretsFolder: string;
  private readonly user: User;
  private readonly folders: { builds: string; cache: string };
  /** Holds the running stage's process group, for a `cleanup` that follows a killed `run`. */
  private readonly groupFile: string;

  constructor(
    settings: GitLabSettings,
    response: Response,
    private readonly env: Env,
  ) {
    this.user = findUser(settings.user ?? "");
    this.folders = foldersOf(settings, String(response.id));
    this.secretsFolder = join(this.folders.builds, ".jobguard");
    this.groupFile = attemptFile(env, "group");
  }

  verify(settings: Settings): void {
    const { name, uid } = this.user;
    if (uid === 0)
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
    // An owner can give itself any right.
    for (const file of [
      credentialPath(settings),
      vault?.client_key,
      aws?.token_file,
      azure?.token_file,
      this.env.JOB_RESPONSE_FILE,
    ]) {
      if (file && this.asUser('[ -r "$0" ] || [ -O "$0" ]', resolve(folder, file))) {
        throw new Fault(
          "key",
          `the job's user ${name} can read ${resolve(folder, file)}`,
          "Make it root's, with mode 600.",
        );
      }
    }
    for (const path of [hostPolicyPath(this.env), folder]) {
      if (this.asUser('[ -w "$0" ] || [ -O "$0" ]', path))
        throw new Fault("policy", `the job's user ${name} can change ${path}`, "Let only root write it.");
    }
  }

  start(): void {
    const { builds, cache } = this.folders;
    process.umask(0o022);
    for (const folder of [builds, cache].filter((each) => !existsSync(each))) {
      mkdirSync(dirname(folder), { recursive: true });
      mkdirSync(folder);
      chmodSync(folder, 0o700);
      chownSync(folder, this.user.uid, this.user.gid);
    }
  }

  shell(_: boolean, output: number): ChildProcess {
    // Opening /dev/stdout needs the right to the pipe itself.
    fchownSync(output, this.user.uid, this.user.gid);
    // With a socket for standard input, bash would read a .bashrc that an earlier job could have written.
    const child = spawn("bash", ["--noprofile", "--norc"], {
      ...this.options(),
      cwd: this.folders.builds,
      detached: true,
      stdio: ["pipe", output, output],
    });
    if (child.pid) writeFileSync(this.groupFile, String(child.pid));
    return child;
  }

  /** The signal is sent as the job's user, so that an id that has been reused reaches nobody else's process. */
  interrupt(force: boolean): void {
    if (existsSync(this.groupFile))
      this.asUser(`kill -s ${force ? "KILL" : "TERM"} -- "-$0"`, readFileSync(this.groupFile, "utf8"));
  }

  sweep(): void {
    this.interrupt(true);
    rmSync(this.groupFile, { force: true });
  }

  remove(): void {
    this.sweep();
    // Root does not walk a tree that the job can still change under it.
    const { builds } = this.folders;
    if (!existsSync(builds)) return;
    this.asUser('chmod -R u+rwX "$0"; find "$0" -mindepth 1 -delete', builds);
    spawnSync("rmdir", [builds], { stdio: "inherit" });
  }

  private asUser(script: string, argument: string): boolean {
    const { status, error } = spawnSync("bash", ["--norc", "-c", script, argument], {
      ...this.options(),
      cwd: "/",
      stdio: "ignore",
    });
    if (error) throw error;
    return status === 0;
  }

  /** The job's home is its builds folder, so that nothing it leaves there meets the next job. */
  private options(): SpawnOptionsWithoutStdio {
    const { uid, gid, name } = this.user;
    const inherited = Object.entries(this.env).filter(([variable]) => INHERITED.test(variable));
    return {
      uid,
      gid,
      env: { ...Object.fromEntries(inherited), HOME: this.folders.builds, USER: name, LOGNAME: name },
    };
  }
}
