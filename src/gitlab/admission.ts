import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Env } from "../files";
import { dig, parseJson } from "../json";
import type { GitLabSettings } from "./config";
import type { Response } from "./response";

/** What `prepare` decided, for the stages after it. */
export interface Admission {
  job: number;
  settings: GitLabSettings;
  /** Values are in base64. */
  secrets: { name: string; value: string; file?: boolean }[];
  masks: string[];
  keptToken?: string;
}

/** A file in the runner's private folder for this attempt, which the job's user cannot enter and the runner removes. */
export const attemptFile = (env: Env, name: string): string =>
  join(dirname(env.JOB_RESPONSE_FILE ?? ""), `jobguard-${name}`);

export function recordAdmission(env: Env, admission: Admission): () => void {
  const path = attemptFile(env, "admission");
  writeFileSync(`${path}.new`, JSON.stringify(admission), { mode: 0o600 });
  return () => renameSync(`${path}.new`, path);
}

export function forgetAdmission(env: Env): void {
  for (const name of env.JOB_RESPONSE_FILE ? ["admission", "admission.new"] : [])
    rmSync(attemptFile(env, name), { force: true });
}

export function readAdmission(env: Env, response: Response, name = "admission"): Admission | undefined {
  const path = attemptFile(env, name);
  const admission = existsSync(path) ? parseJson(readFileSync(path, "utf8")) : undefined;
  return dig(admission, "job") === response.id ? (admission as Admission) : undefined;
}
