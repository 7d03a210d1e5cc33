import { rmSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { version } from "../../package.json";
import { Deadline } from "../base/deadline";
import { causeOf, Fault } from "../base/fault";
import { readBytes, writeAll, type Env } from "../base/files";
import { interruptibleDeadline } from "../base/interrupts";
import { LIMITS } from "../base/limits";
import { inert } from "../base/text";
import { guard } from "../guard";
import { DEFAULT_TIMEOUT } from "../pipeline/prepare";
import { hostPolicyPath, PolicyFile } from "../policy/load";
import type { Settings } from "../policy/policy";
import { release } from "../stores/release";
import { expectTrustedPolicy } from "../system/trusted-policy";
import { forgetAdmission, readAdmission, takeAdmission, type Admission } from "./admission";
import { foldersOf, type GitLabSettings } from "./config";
import { Engine } from "./engine";
import { executorFor } from "./executor-for";
import type { Holder } from "./holder";
import { clearSlot } from "./job-user";
import { GitLab, log } from "./platform";
import { readResponse } from "./response";
import { runStage } from "./run";
import { SERVICE_WAIT } from "./services";
import { abandonedSlots, claimSlot, ownSlot } from "./slots";

/** `interrupted` is reported as a failure of the system, since only then does the runner look whether the job timed out. */
export type Outcome = "done" | "failed" | "interrupted";

/** For `allow_failure` and `retry`. These are EX_NOPERM and EX_TEMPFAIL of sysexits.h. */
const [REFUSED, FAULT] = [77, 75];
const BY_POLICY = ["no-rule", "deny-rule", "check", "not-approved"];
const REVOKE_WAIT = 10_000;

/** The runner shows `config`'s and `cleanup`'s standard error, and not their standard output. */
const warn = (text: string): void => writeAll(2, `jobguard: ${inert(text)}.\n`);

function noteExitCode({ BUILD_EXIT_CODE_FILE: file }: Env, code: number): void {
  if (file) writeFileSync(file, String(code));
}

/** The stages run as root, and the policy says as whom a job runs and where its tokens are sent. */
function policyPath(env: Env): string {
  const path = hostPolicyPath(env);
  if (process.getuid?.() === 0) expectTrustedPolicy(path);
  return path;
}

async function revoke(admission: Admission | undefined, env: Env): Promise<void> {
  const settings = (): Settings => new PolicyFile(policyPath(env)).validate();
  for (const failure of admission ? await release(admission, env, new Deadline(REVOKE_WAIT), settings) : [])
    warn(`job ${admission?.job}: ${failure}`);
}

/** Does for the jobs of a killed runner what `cleanup` would have done. */
async function sweep(settings: GitLabSettings, env: Env): Promise<void> {
  const after = async ({ file }: Holder, remove: () => void): Promise<void> => {
    const admission = takeAdmission({ JOB_RESPONSE_FILE: file });
    try {
      remove();
      rmSync(file, { force: true });
    } catch (error) {
      warn(`cannot remove what an earlier job left: ${causeOf(error)}`);
    }
    await revoke(admission, env);
  };
  if (settings.executor === "shell") {
    for (const slot of abandonedSlots(settings)) await after(slot.holder, () => clearSlot(slot));
    return;
  }
  const engine = new Engine(settings.executor, env);
  for (const [name, holder] of engine.abandoned()) await after(holder, () => engine.remove(name));
}

async function folders(env: Env): Promise<{ builds: string; cache: string } | undefined> {
  const { gitlab } = new PolicyFile(policyPath(env)).essentials();
  if (!gitlab) return undefined;
  const response = readResponse(env);
  for (let round = 0; ; round++) {
    await sweep(gitlab, env);
    const found = gitlab.executor === "shell" ? claimSlot(gitlab, response, env) : foldersOf(gitlab);
    if (found) return found;
    if (round === 0) warn("each of gitlab.users has a job, so this one waits");
    await sleep(500);
  }
}

export async function config(env: Env): Promise<Outcome> {
  process.umask(0o022);
  // `prepare` meets the same fault, and is the one place that refuses and reports.
  const found = await folders(env).catch(() => undefined);
  const own = found && { builds_dir: found.builds, cache_dir: found.cache, builds_dir_is_shared: false };
  writeAll(1, `${JSON.stringify({ ...own, shell: "bash", driver: { name: "jobguard", version } })}\n`);
  return "done";
}

export async function prepare(env: Env): Promise<Outcome> {
  forgetAdmission(env);
  try {
    policyPath(env);
  } catch (error) {
    // Not even its mode or its audit log can be believed.
    noteExitCode(env, FAULT);
    throw error;
  }
  const [platform, deadline] = [new GitLab(env), interruptibleDeadline(DEFAULT_TIMEOUT)];
  if (!(await guard(platform, env, deadline))) {
    if (platform.code === "signal") return "interrupted";
    noteExitCode(env, BY_POLICY.includes(platform.code ?? "") ? REFUSED : FAULT);
    return "failed";
  }
  if (deadline.interrupted) return "interrupted";
  // In audit mode a job that would be refused runs too, with no secrets.
  const response = readResponse(env);
  try {
    if (!readAdmission(env, response)) platform.stage({ secrets: [] })();
  } catch (error) {
    noteExitCode(env, FAULT);
    throw error;
  }
  const { settings } = readAdmission(env, response) ?? {};
  const waiting = interruptibleDeadline(2 * SERVICE_WAIT);
  const warnings =
    settings &&
    (await executorFor(settings, response, env)
      .ready?.(waiting)
      .catch(() => []));
  for (const lines of warnings ?? []) log("warning", lines);
  return waiting.interrupted ? "interrupted" : "done";
}

export async function run(env: Env, scriptPath: string, stage: string): Promise<Outcome> {
  const response = readResponse(env);
  const admission = readAdmission(env, response);
  if (!admission) throw new Fault("job", `refused to run ${stage}: this job has no recorded admission`);
  const script = readBytes(scriptPath, "the stage's script", "job", LIMITS.jobBytes);
  const code = await runStage(executorFor(admission.settings, response, env), admission, script, stage, env);
  if (code !== 0) noteExitCode(env, code);
  return code === 0 ? "done" : "failed";
}

export async function cleanup(env: Env): Promise<Outcome> {
  const response = readResponse(env);
  const admission = takeAdmission(env);
  try {
    if (admission) executorFor(admission.settings, response, env).remove();
    // A refused job has a slot too, since the runner asks for its folders first.
    const slot = ownSlot(env);
    if (slot) clearSlot(slot);
  } finally {
    await revoke(admission, env);
  }
  return "done";
}
