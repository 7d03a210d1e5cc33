import { elapsed, type Deadline } from "../base/deadline";
import type { Env } from "../base/files";
import type { CheckResult } from "../checks/check";
import type { Credential } from "../identity/credential";
import { withFetched, type Job, type Plan } from "../job";
import type { Delivery, Platform } from "../platform";
import type { Rule, Settings } from "../policy/policy";
import type { Chat } from "../report/chat";
import type { GitHubApp } from "../stores/github/app";
import type { VaultAccess } from "../stores/vault/access";
import type { Connection } from "../stores/vault/connection";
import type { Handover } from "./handover";

/** What is known about one job so far. A fault at any step is reported with whatever is here by then. */
export class Run {
  settings: Settings = { folder: "" };
  job: Job = { origin: "unknown" };
  credential: Credential = () => undefined;
  /** Whether the platform's costly facts are in `job`. */
  established = false;
  /** Only on a single-use runner. */
  handover?: Handover;
  rule?: Rule;
  plan?: Plan;
  checks?: CheckResult[];
  approval?: { code: string; approved: boolean };
  /** Tells approvers that the job no longer waits. */
  withdrawCode?: (deadline: Deadline) => Promise<void>;
  delivered?: Delivery;
  connection?: Connection;
  vault?: VaultAccess;
  app?: GitHubApp;
  chat?: Chat;
  readonly timings: Record<string, number> = {};

  constructor(
    readonly platform: Platform,
    readonly env: Env,
    readonly deadline: Deadline,
  ) {}

  get auditOnly(): boolean {
    return this.settings.mode === "audit";
  }

  async timed<T>(step: string, work: () => T | Promise<T>): Promise<T> {
    this.deadline.check();
    const start = elapsed();
    try {
      return await work();
    } finally {
      this.timings[step] = Math.round(elapsed() - start);
    }
  }

  async establish(decisive: boolean): Promise<void> {
    if (this.established) return;
    this.job = await this.platform.establish(this.job, decisive, this.deadline);
    this.established = true;
  }

  async readPlan(): Promise<Plan> {
    this.plan ??= await this.platform.readPlan();
    this.job = withFetched(this.job, this.plan.fetched);
    return this.plan;
  }

  warn(text: string): void {
    this.platform.log("warning", [`jobguard: ${text}`]);
  }
}
