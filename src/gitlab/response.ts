import { Fault } from "../base/fault";
import { readText, type Env } from "../base/files";
import { dig, digList, digText, isFields, parseJson, type Fields } from "../base/json";
import { LIMITS } from "../base/limits";
import type { Job } from "../job";

// A pipeline's author can override every CUSTOM_ENV_ variable, and the `variables` of this file too. Facts come
// only from the parts that GitLab sets.

export interface Response extends Fields {
  id: number;
}

/** `refs/heads/main` or `refs/tags/v1`. */
const BRANCH_OR_TAG = /^refs\/(?:heads|tags)\//;
/** Any other full ref, such as `refs/merge-requests/7/head`. */
const OTHER_FULL_REF = /^refs\/(?!heads\/|tags\/)/;
/** Captures the 7 of `refs/merge-requests/7/head`. */
const MERGE_REQUEST_REF = /^refs\/merge-requests\/(\d+)\//;
/** Captures the ref that is fetched by `+refs/merge-requests/7/head:refs/remotes/origin/mr`. */
const MERGE_REQUEST_REFSPEC = /^\+?(refs\/merge-requests\/[^:]+)/;

export function readResponse(env: Env): Response {
  if (!env.JOB_RESPONSE_FILE)
    throw new Fault(
      "job",
      "JOB_RESPONSE_FILE is not set",
      "Only GitLab Runner 14.1 or later can call this command.",
    );
  const response = parseJson(readText(env.JOB_RESPONSE_FILE, "the job file", "job", LIMITS.jobBytes));
  if (!isFields(response) || !Number.isSafeInteger(response.id) || Number(response.id) <= 0)
    throw new Fault("job", "JOB_RESPONSE_FILE does not describe a job");
  return response as Response;
}

/** The runner writes 0 for an id that GitLab did not send. */
const idOf = (response: Response, name: string): string | undefined =>
  digText(response, "job_info", name)?.replace(/^0$/, "") || undefined;

function projectPath(response: Response, gitlabUrl: string | undefined): string | undefined {
  const address = digText(response, "git_info", "repo_url") ?? "";
  const root = gitlabUrl ? new URL(gitlabUrl).pathname.replace(/\/?$/, "/") : "/";
  const path = URL.canParse(address) ? new URL(address).pathname : "";
  return (
    digText(response, "job_info", "project_full_path") ??
    (path.startsWith(root) ? path.slice(root.length).replace(/\.git$/, "") : undefined)
  );
}

function fullRef(response: Response): string | undefined {
  const name = digText(response, "git_info", "ref");
  const fetched = digList(response, "git_info", "refspecs").map(
    (spec) => MERGE_REQUEST_REFSPEC.exec(String(spec))?.[1],
  );
  const folder = { branch: "heads", tag: "tags" }[digText(response, "git_info", "ref_type") ?? ""];
  // A fork's branch can be called `main` too, so any sign of a merge request wins over the name.
  if (name && OTHER_FULL_REF.test(name)) return name;
  return fetched.find(Boolean) ?? (name && folder && `refs/${folder}/${name}`);
}

export const mergeRequestOf = (job: Job): string | undefined => MERGE_REQUEST_REF.exec(job.ref ?? "")?.[1];

const NO_COUNTERPART = "GitLab gives a runner no such fact that a job's author cannot forge.";

export function jobOf(response: Response, gitlabUrl: string | undefined): Job {
  const ref = fullRef(response);
  const isProtected = dig(response, "git_info", "protected");
  const job: Job = {
    platform: "gitlab",
    repository: projectPath(response, gitlabUrl),
    repository_id: idOf(response, "project_id"),
    repository_owner_id: idOf(response, "namespace_id"),
    ref,
    ref_protected: typeof isProtected === "boolean" ? String(isProtected) : undefined,
    job: digText(response, "job_info", "name"),
    actor_id: idOf(response, "user_id"),
    origin: BRANCH_OR_TAG.test(ref ?? "") ? "internal" : "unknown",
    sha: digText(response, "git_info", "sha"),
    run_id: idOf(response, "pipeline_id"),
    // No label starts a pipeline.
    label: null,
    unknown: {
      workflow: NO_COUNTERPART,
      job_workflow: NO_COUNTERPART,
      environment: NO_COUNTERPART,
      runner: NO_COUNTERPART,
      visibility: NO_COUNTERPART,
    },
  };
  return mergeRequestOf(job) ? { ...job, event: "merge_request_event" } : job;
}

/** The author's own values. The last of a name wins. */
export function variablesOf(holder: unknown, keep = (_: unknown): boolean => true): Map<string, string> {
  return new Map(
    digList(holder, "variables")
      .filter(keep)
      .map((each) => [digText(each, "key") ?? "", digText(each, "value") ?? ""]),
  );
}
