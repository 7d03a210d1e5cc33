import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Env } from "../base/files";
import { dig, parseJson } from "../base/json";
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

function recorded(env: Env, name: string): Admission | undefined {
  const path = attemptFile(env, name);
  return existsSync(path) ? (parseJson(readFileSync(path, "utf8")) as Admission | undefined) : undefined;
}

export function readAdmission(env: Env, response: Response): Admission | undefined {
  const admission = recorded(env, "admission");
  return dig(admission, "job") === response.id ? admission : undefined;
}

/** Gives the admission and removes it. A `prepare` that was killed leaves one that is not confirmed. */
export function takeAdmission(env: Env): Admission | undefined {
  const admission = recorded(env, "admission") ?? recorded(env, "admission.new");
  forgetAdmission(env);
  return admission;
}
