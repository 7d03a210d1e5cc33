import { writeFileSync } from "node:fs";
import { version } from "../../package.json";
import { Deadline } from "../deadline";
import { Fault } from "../fault";
import { readBytes, writeAll, type Env } from "../files";
import { guard } from "../guard";
import { interruptibleDeadline } from "../interrupts";
import { LIMITS } from "../limits";
import { DEFAULT_TIMEOUT } from "../pipeline/prepare";
import { hostPolicyPath, PolicyFile } from "../policy/load";
import { release } from "../stores/release";
import { forgetAdmission, readAdmission } from "./admission";
import { foldersOf } from "./config";
import { executorFor } from "./executor";
import { GitLab, log } from "./platform";
import { readResponse } from "./response";
import { runStage } from "./run";

// Each stage says whether it succeeded.

function folders(env: Env): object {
  try {
    const { gitlab } = new PolicyFile(hostPolicyPath(env)).essentials();
    const { builds, cache } = gitlab
      ? foldersOf(gitlab, String(readResponse(env).id))
      : { builds: undefined, cache: undefined };
    return { builds_dir: builds, cache_dir: cache, builds_dir_is_shared: false };
  } catch {
    // `prepare` meets the same fault, and is the one place that refuses and reports.
    return {};
  }
}

export function config(env: Env): boolean {
  writeAll(
    1,
    `${JSON.stringify({ ...folders(env), shell: "bash", driver: { name: "jobguard", version } })}\n`,
  );
  return true;
}

export async function prepare(env: Env): Promise<boolean> {
  forgetAdmission(env);
  const platform = new GitLab(env);
  if (!(await guard(platform, env, interruptibleDeadline(DEFAULT_TIMEOUT)))) return false;
  // In audit mode a job that would be refused runs too, with no secrets.
  if (!readAdmission(env, readResponse(env))) platform.stage({ secrets: [] })();
  return true;
}

export async function run(env: Env, scriptPath: string, stage: string): Promise<boolean> {
  const response = readResponse(env);
  const admission = readAdmission(env, response);
  if (!admission) throw new Fault("job", `refused to run ${stage}: this job has no recorded admission`);
  const script = readBytes(scriptPath, "the stage's script", "job", LIMITS.jobBytes);
  const code = await runStage(executorFor(admission.settings, response, env), admission, script, stage, env);
  if (code !== 0 && env.BUILD_EXIT_CODE_FILE) writeFileSync(env.BUILD_EXIT_CODE_FILE, String(code));
  return code === 0;
}

export async function cleanup(env: Env): Promise<boolean> {
  const response = readResponse(env);
  // A `prepare` that was killed leaves its admission unconfirmed, and perhaps containers.
  const admission = readAdmission(env, response) ?? readAdmission(env, response, "admission.new");
  forgetAdmission(env);
  if (!admission) return true;
  try {
    executorFor(admission.settings, response, env).remove();
  } finally {
    for (const failure of await release(admission, env, new Deadline(10_000)))
      log("warning", [`jobguard: ${failure}.`]);
  }
  return true;
}
