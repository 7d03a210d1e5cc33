import { mkdirSync } from "node:fs";
import { dirname, isAbsolute } from "node:path";
import type { Deadline } from "../base/deadline";
import { asFault, Fault } from "../base/fault";
import type { Env } from "../base/files";
import { log } from "./commands";
import type { Objection } from "./hook-process";

export type HookEvent = "STARTED" | "COMPLETED";

export const hookVariable = (event: HookEvent): string => `ACTIONS_RUNNER_HOOK_JOB_${event}`;
/** Where `jobguard install` keeps the hook that was there before. */
export const nextHookVariable = (event: HookEvent): string => `JOBGUARD_NEXT_JOB_${event}`;

export type Outcome = "run" | "failed" | "stop";

/** job-started.sh, which runs the kept hook itself unless it has been told that the guard did. */
export interface Wrapper {
  /** The folder in which the runner started it. */
  workspace: string;
  onNextHook(): void;
}

/** The hook that the admin had before. It may be a gate, so no job may get more past it than it did then. */
export class NextHook {
  /** A hook that has begun has objected, until it is known to have passed the job. */
  state: "waiting" | "objected" | "passed";
  private readonly path: string;

  constructor(
    private readonly event: HookEvent,
    private readonly env: Env,
    private readonly wrapper?: Wrapper,
  ) {
    this.path = env[nextHookVariable(event)] ?? "";
    this.state = this.path ? "waiting" : "passed";
  }

  /** For a job that is about to get secrets. The hook's time does not count against the deadline. */
  async mustPass(deadline: Deadline): Promise<void> {
    if (this.state === "passed") return;
    deadline.check();
    const objection = await deadline.without(Infinity, () => this.ask(deadline));
    if (objection) throw new Fault("hook", `the kept hook ${this.path} ${objection.what}`);
    // A hook that tidies up can empty RUNNER_TEMP, and with it the folder of the file that takes the secrets.
    const { GITHUB_ENV: file = "" } = this.env;
    if (isAbsolute(file)) mkdirSync(dirname(file), { recursive: true });
  }

  /** For a job with no secret to lose, which a failure only fails. */
  async run(): Promise<Outcome> {
    const objection = this.state === "passed" ? undefined : await this.ask();
    if (!objection) return "run";
    log("error", [`The kept hook ${this.path} ${objection.what}.`]);
    return objection.stops ? "stop" : "failed";
  }

  private async ask(deadline?: Deadline): Promise<Objection | undefined> {
    this.state = "objected";
    try {
      this.wrapper?.onNextHook();
      const { runHook } = await import("./hook-process");
      const env = { ...this.env, [nextHookVariable(this.event)]: undefined };
      const objection = await runHook(this.path, env, this.wrapper?.workspace ?? process.cwd(), deadline);
      if (!objection) this.state = "passed";
      return objection;
    } catch (error) {
      return { what: `gave no verdict: ${asFault(error).message}`, stops: true };
    }
  }
}
