import { Deadline } from "../base/deadline";
import type { Env } from "../base/files";
import { digText } from "../base/json";
import { unverifiedClaims } from "../identity/jwt";
import { unknownPlan, withoutMalformed, type Fact, type Job, type Plan, type Unknown } from "../job";
import { containerImages } from "./container";
import { downloadsOf } from "./downloads";
import { parseMessage, type Message } from "./message";
import { environmentIn, jobWorkflowIn } from "./message-facts";
import { planOf } from "./plan";
import { CANCELLED, WorkerLog } from "./worker-log";

const TOKEN_WAIT = 5000;
const HELP = "With `permissions: id-token: write`, the job's OIDC token gives it instead.";

type Costly = Record<"environment" | "job_workflow", Fact | Unknown>;

const isSettled = (fact: Fact | Unknown): fact is string | null => fact === null || typeof fact === "string";

/** The facts that the runner gives no hook: they are in the Worker's log, and two of them in the OIDC token. */
export class JobDetails {
  private readonly log = WorkerLog.ofAncestor();
  private parsed?: Message | Unknown;

  constructor(private readonly env: Env) {}

  /** No mask can hide the OIDC token's claims, so it is asked before the log when the verdict depends on these facts. */
  async establish(job: Job, decisive: boolean, deadline: Deadline): Promise<Job> {
    const sources = [() => this.fromMessage(job), () => this.fromToken(job, deadline)];
    const known: Job = { ...job, unknown: { ...job.unknown } };
    const unknown = known.unknown ?? {};
    for (const source of decisive ? sources.reverse() : sources) {
      const open = (["environment", "job_workflow"] as const).filter((name) => known[name] === undefined);
      const found = open.length > 0 ? await source() : undefined;
      for (const name of open) {
        const fact = found?.[name];
        if (isSettled(fact)) known[name] = fact;
        if (fact !== undefined) unknown[name] = isSettled(fact) ? undefined : `${fact.unknown}. ${HELP}`;
      }
    }
    return withoutMalformed(Object.values(unknown).some(Boolean) ? known : { ...known, unknown: undefined });
  }

  plan(): Plan {
    const message = this.message();
    const plan = "unknown" in message ? unknownPlan(message.unknown) : planOf(message);
    return { ...plan, ...downloadsOf(plan.actions, "unknown" in message ? undefined : message, this.env) };
  }

  /** For a job whose message has a `jobContainer`. That can be an expression which gives no image. */
  mayHaveContainer(): boolean {
    const message = this.message();
    return "unknown" in message || containerImages(message).length > 0;
  }

  cancelled(): boolean {
    return this.log?.says(CANCELLED) === true;
  }

  private message(): Message | Unknown {
    const { GITHUB_RUN_ID: id, GITHUB_RUN_ATTEMPT: attempt } = this.env;
    return (this.parsed ??= this.log
      ? parseMessage(this.log.text(), { id, attempt })
      : { unknown: "the Worker's log cannot be found" });
  }

  private fromMessage(job: Job): Costly {
    const message = this.message();
    if ("unknown" in message) return { environment: message, job_workflow: message };
    return { environment: environmentIn(message), job_workflow: jobWorkflowIn(message, job) };
  }

  private async fromToken(job: Job, deadline: Deadline): Promise<Costly | undefined> {
    if (!this.env.ACTIONS_ID_TOKEN_REQUEST_URL) return undefined;
    const { requestIdToken } = await import("../identity/oidc");
    // The token comes straight from GitHub over TLS, so its signature is not checked. No login accepts this audience.
    const token = await requestIdToken(
      this.env,
      "jobguard-facts",
      new Deadline(Math.min(TOKEN_WAIT, deadline.remaining() / 2)),
    ).catch(() => "");
    const claims = unverifiedClaims(token);
    if (!job.run_id || digText(claims, "run_id") !== job.run_id) return undefined;
    return {
      environment: digText(claims, "environment") ?? null,
      job_workflow: digText(claims, "job_workflow_ref"),
    };
  }
}
