import { statSync } from "node:fs";
import { isAbsolute } from "node:path";
import { Fault } from "../base/fault";
import { readText, type Env } from "../base/files";
import { parseJson } from "../base/json";
import { enforce, LIMITS } from "../base/limits";
import { withoutMalformed, type Job } from "../job";
import { originOf } from "./origin";
import { pullRequestFacts } from "./pull-request";
import { parseWorkflowRef, workflowName } from "./workflow-ref";

/** Exactly two parts, as in `acme/app`. */
const OWNER_AND_NAME = /^[^/]+\/[^/]+$/;

function readPayload(path: string | undefined): unknown {
  try {
    if (!path || !isAbsolute(path)) return undefined;
    enforce(LIMITS.jobBytes, statSync(path).size, "the event payload");
    return parseJson(readText(path, "the event payload", "job", LIMITS.jobBytes));
  } catch (error) {
    if (error instanceof Fault && error.code === "limit") throw error;
    return undefined;
  }
}

/** The runner sets these variables itself. A workflow's `env:` does not reach a hook. */
export function readJob(env: Env): Job {
  const fact = (name: string): string | undefined => env[`GITHUB_${name}`] || undefined;
  const [repository, event, actor, workflowRef] = ["REPOSITORY", "EVENT_NAME", "ACTOR", "WORKFLOW_REF"].map(
    fact,
  );
  if (!repository || !OWNER_AND_NAME.test(repository) || !event) {
    throw new Fault(
      "job",
      "GITHUB_REPOSITORY and GITHUB_EVENT_NAME do not describe a job",
      "Only a runner can run this hook. To try a job, use `jobguard explain`.",
    );
  }
  const workflow = parseWorkflowRef(workflowRef ?? "");
  const payload = readPayload(fact("EVENT_PATH"));
  const origin = originOf(event, actor, payload, fact("REF"));
  const { unknown = {}, ...ofPullRequest } = pullRequestFacts(event, origin, payload);
  if (!workflow)
    unknown.workflow = "GITHUB_WORKFLOW_REF is missing or has an unknown form. Update the runner.";
  if (origin === "unknown")
    unknown.origin =
      "the event's payload is unreadable, or does not say whose code this is. A rule can allow origin: unknown.";
  return withoutMalformed({
    platform: "github",
    repository,
    repository_id: fact("REPOSITORY_ID"),
    repository_owner_id: fact("REPOSITORY_OWNER_ID"),
    workflow: workflow && workflowName(workflow, repository),
    workflow_ref: workflowRef,
    ref: fact("REF") ?? null,
    ref_protected: fact("REF_PROTECTED"),
    event,
    job: fact("JOB"),
    runner: env.RUNNER_NAME || undefined,
    actor,
    triggering_actor: fact("TRIGGERING_ACTOR"),
    actor_id: fact("ACTOR_ID"),
    origin,
    ...ofPullRequest,
    sha: fact("SHA"),
    run_id: fact("RUN_ID"),
    run_attempt: fact("RUN_ATTEMPT"),
    ...(Object.keys(unknown).length > 0 && { unknown }),
  });
}
