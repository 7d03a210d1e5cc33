import type { Deadline } from "../deadline";
import { Fault } from "../fault";
import { writeAll, type Env } from "../files";
import { unverifiedClaims } from "../identity/jwt";
import type { FactName, Job, Plan } from "../job";
import { digText } from "../json";
import type { Delivery, Level, Platform } from "../platform";
import type { Settings } from "../policy/policy";
import { inert } from "../text";
import { forgetAdmission, recordAdmission } from "./admission";
import { askGitLab } from "./api";
import type { GitLabSettings } from "./config";
import { executorFor } from "./executor";
import { planOf } from "./plan";
import { jobOf, mergeRequestOf, readResponse, variablesOf, type Response } from "./response";

const COLOURS: Record<Level, string> = { info: "0", warning: "0;33", error: "31;1" };

export function log(level: Level, lines: string[]): void {
  writeAll(1, lines.map((line) => `\x1b[${COLOURS[level]}m${inert(line)}\x1b[0;m\n`).join(""));
}

export class GitLab implements Platform {
  costlyFacts: FactName[] = [];
  readonly derivesMasks = false;
  readonly log = log;
  private settings?: GitLabSettings;
  private parsed?: Response;
  private masks: string[] = [];

  constructor(private readonly env: Env) {}

  private get response(): Response {
    return (this.parsed ??= readResponse(this.env));
  }

  readJob(): Job {
    const job = jobOf(this.response, this.settings?.url);
    this.costlyFacts = [
      "actor",
      mergeRequestOf(job) ? "origin" : "event",
      ...(job.actor_id ? [] : ["actor_id" as const]),
    ];
    return job;
  }

  configure(settings: Settings): Job {
    if (!settings.gitlab)
      throw new Fault("policy", "the policy has no gitlab: section to say how jobs are run");
    executorFor(settings.gitlab, this.response, this.env).verify(settings);
    this.settings = settings.gitlab;
    return this.readJob();
  }

  establish(job: Job, _: boolean, deadline: Deadline): Promise<Job> {
    return askGitLab(job, this.response, this.settings?.url, this.env, deadline);
  }

  readPlan(): Promise<Plan> {
    return Promise.resolve(
      planOf(this.response, this.settings?.executor === "shell" ? undefined : this.settings?.image),
    );
  }

  /** The author declares the token and its audience, and could put another job's in its variable. */
  idToken(audience: string): Promise<string> {
    const name = this.settings?.id_token ?? "VAULT_ID_TOKEN";
    const token = variablesOf(this.response).get(name);
    if (token && digText(unverifiedClaims(token), "job_id") === String(this.response.id))
      return Promise.resolve(token);
    return Promise.reject(
      new Fault(
        "login",
        `${name} does not hold this job's ID token`,
        `Add id_tokens: { ${name}: { aud: ${audience} } } to the job.`,
      ),
    );
  }

  /** GitLab cancels with a signal, which ends the deadline. */
  cancelled(): Promise<boolean> {
    return Promise.resolve(false);
  }

  mask(masks: string[]): void {
    this.masks = masks;
  }

  stage({ secrets, keptToken }: Delivery): () => void {
    if (!this.settings)
      throw new Fault("policy", "without a valid gitlab: section there is no safe way to run the job");
    const stored = secrets.map(({ name, value, file }) => ({ name, value: value.toString("base64"), file }));
    return recordAdmission(this.env, {
      job: this.response.id,
      settings: this.settings,
      secrets: stored,
      masks: this.masks,
      keptToken,
    });
  }

  discard(): void {
    forgetAdmission(this.env);
  }
}
