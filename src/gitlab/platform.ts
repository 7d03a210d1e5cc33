import { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import { writeAll, type Env } from "../base/files";
import { dig, digText } from "../base/json";
import { inert } from "../base/text";
import { unverifiedClaims } from "../identity/jwt";
import type { FactName, Job, Plan } from "../job";
import type { Delivery, Level, Platform } from "../platform";
import type { Settings } from "../policy/policy";
import { forgetAdmission, recordAdmission } from "./admission";
import { askGitLab } from "./api";
import type { GitLabSettings } from "./config";
import type { Executor } from "./executor";
import { executorFor } from "./executor-for";
import { planOf } from "./plan";
import { jobOf, mergeRequestOf, readResponse, variablesOf, type Response } from "./response";

const API_WAIT = 15_000;
const COLOURS: Record<Level, string> = { info: "0", warning: "0;33", error: "31;1" };

export function log(level: Level, lines: string[]): void {
  writeAll(1, lines.map((line) => `\x1b[${COLOURS[level]}m${inert(line)}\x1b[0;m\n`).join(""));
}

export class GitLab implements Platform {
  costlyFacts: FactName[] = [];
  readonly derivesMasks = false;
  readonly log = log;
  private settings?: GitLabSettings;
  /** Why the job was refused. */
  code?: string;
  private policy?: Settings;
  private parsed?: Response;
  private started?: Executor;
  private masks: string[] = [];

  constructor(private readonly env: Env) {}

  private get response(): Response {
    return (this.parsed ??= readResponse(this.env));
  }

  readJob(): Job {
    const job = jobOf(this.response, this.settings?.url);
    this.costlyFacts = [
      ...(["actor", "author", "author_association", "label", "base_ref"] as const),
      mergeRequestOf(job) ? "origin" : "event",
      ...(job.actor_id ? [] : ["actor_id" as const]),
    ];
    return job;
  }

  configure(settings: Settings): Job {
    if (!settings.gitlab)
      throw new Fault("policy", "the policy has no gitlab: section to say how jobs are run");
    executorFor(settings.gitlab, this.response, this.env).verify(settings);
    this.policy = settings;
    this.settings = settings.gitlab;
    return this.readJob();
  }

  async establish(job: Job, _: boolean, deadline: Deadline): Promise<Job> {
    // A GitLab that hangs must leave time to say so.
    const patience = new Deadline(Math.min(API_WAIT, deadline.remaining() / 2));
    const known = await askGitLab(job, this.response, this.policy, this.env, patience);
    const tier = known.unanswered?.includes("event") ? " So it counts as a merge request's." : "";
    if (known.unanswered)
      log("warning", [
        `jobguard: GitLab did not tell all about this job: ${known.unknown?.actor ?? known.unknown?.origin}${tier}`,
      ]);
    return known;
  }

  refused(code: string): void {
    this.code = code;
  }

  readPlan(): Promise<Plan> {
    const plan = planOf(this.response, this.settings?.image);
    const onHost = this.settings?.executor === "shell";
    return Promise.resolve(
      onHost
        ? { ...plan, images: [{ unknown: "the shell executor runs the job on the host, in no image" }] }
        : plan,
    );
  }

  /** The author declares the tokens and names their variables, and could put another job's in one. */
  idToken(audience: string): Promise<string> {
    const fits = (claims: unknown): boolean =>
      digText(claims, "job_id") === String(this.response.id) &&
      [dig(claims, "aud")].flat().includes(audience);
    const token = [...variablesOf(this.response).values()].find((value) => fits(unverifiedClaims(value)));
    if (token) return Promise.resolve(token);
    return Promise.reject(
      new Fault(
        "login",
        `this job has no ID token for ${audience}`,
        `Add id_tokens: { ID_TOKEN: { aud: "${audience}" } } to the job.`,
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
      throw new Fault(
        "policy",
        "there is no safe way to run the job, so it fails even in audit mode",
        "Mend what is reported above.",
      );
    const stored = secrets.map(({ name, value, file }) => ({ name, value: value.toString("base64"), file }));
    const confirm = recordAdmission(this.env, {
      job: this.response.id,
      settings: this.settings,
      secrets: stored,
      masks: this.masks,
      keptToken,
    });
    this.started = executorFor(this.settings, this.response, this.env);
    this.started.start();
    return confirm;
  }

  discard(): void {
    this.started?.remove();
    forgetAdmission(this.env);
  }
}
