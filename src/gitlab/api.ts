import type { Deadline } from "../base/deadline";
import { causeOf, Fault } from "../base/fault";
import type { Env } from "../base/files";
import { dig, digList, digText, parseJson } from "../base/json";
import { noPullRequest, type FactName, type Job } from "../job";
import { send } from "../net/http";
import type { Route } from "../net/messages";
import { retry } from "../net/retry";
import type { Settings } from "../policy/policy";
import { mergeRequestOf, type Response } from "./response";

/** The facts that rest on each of GitLab's two answers. */
const ABOUT_JOB = ["actor", "actor_id", "event"] as const;
const ABOUT_REQUEST = ["author", "base_ref", "label"] as const;
/** Such as `merge_request_event`, `external_pull_request_event` and `parent_pipeline`, but not `push`. */
const MAY_BE_FOR_MERGE_REQUEST = /merge_request|pull_request|pipeline/;

async function routeTo(server: URL, settings: Settings, env: Env): Promise<Route> {
  const ca =
    server.protocol === "https:" && (await import("./runner-config")).gitlabCa(settings, server, env);
  const tls = ca ? { extraCa: ca } : undefined;
  return { env, tls, timeout: 5000 };
}

/** Adds what only GitLab's API knows: the user, the pipeline's source, and whose a merge request is. */
export async function askGitLab(
  job: Job,
  response: Response,
  settings: Settings | undefined,
  env: Env,
  deadline: Deadline,
): Promise<Job> {
  const address = settings?.gitlab?.url;
  let route: Promise<Route> | undefined;
  const get = async (path: string): Promise<unknown> => {
    if (!settings || !address) throw new Fault("policy", "the policy has no gitlab.url to ask");
    const request = {
      url: new URL(`${address.replace(/\/+$/, "")}/api/v4/${path}`),
      headers: { "job-token": digText(response, "token") ?? "" },
    };
    const way = await (route ??= routeTo(request.url, settings, env));
    const { status, text } = await retry(() => send(request, way, deadline), deadline, { maxRetries: 2 });
    if (status !== 200)
      throw new Fault(status >= 500 || status === 429 ? "network" : "job", `GitLab's API answered ${status}`);
    return parseJson(text);
  };
  const known: Job = { ...job };
  const unknown = (known.unknown = { ...job.unknown });

  const askJob = async (): Promise<void> => {
    const answer = await get("job");
    if (digText(answer, "id") !== String(response.id))
      throw new Fault("job", "GitLab's API spoke of another job");
    known.actor = digText(answer, "user", "username");
    known.actor_id ??= digText(answer, "user", "id");
    known.event ??= digText(answer, "pipeline", "source") ?? digText(answer, "source");
    known.run_id ??= digText(answer, "pipeline", "id");
  };
  const askMergeRequest = async (number: string): Promise<void> => {
    const request = await get(`projects/${job.repository_id}/merge_requests/${number}`);
    const [source, target] = ["source_project_id", "target_branch"].map((name) => digText(request, name));
    known.author = digText(request, "author", "username");
    known.base_ref = target && `refs/heads/${target}`;
    known.labels = Array.isArray(dig(request, "labels")) ? digList(request, "labels").map(String) : undefined;
    if (!source) throw new Fault("job", "GitLab did not say which project the merge request comes from");
    known.origin = source === job.repository_id ? "internal" : "fork";
  };
  const failed: FactName[] = [];
  const number = mergeRequestOf(job);
  await Promise.all([
    askJob().catch((error: unknown) => {
      for (const fact of ["actor", "event"] as const)
        if (known[fact] === undefined) unknown[fact] = `${causeOf(error)}.`;
      // Without gitlab.url these facts are always unknown. With it, a failed request marks them as unanswered.
      if (address) failed.push(...(number ? ABOUT_JOB : [...ABOUT_JOB, ...ABOUT_REQUEST]));
    }),
    number &&
      askMergeRequest(number).catch((error: unknown) => {
        unknown.origin = `${causeOf(error)}.`;
        // A server that does not let a job's token read merge requests answers so every time, and that is no failure.
        if (error instanceof Fault && !["job", "policy"].includes(error.code))
          failed.push("origin", ...ABOUT_REQUEST);
      }),
  ]);
  const unanswered = failed.filter(
    (fact) => known[fact] === undefined || fact === "origin" || fact === "label",
  );
  if (unanswered.length > 0) known.unanswered = unanswered;
  // A merge request's pipeline can have a plain branch for its ref, so only the event rules one out.
  if (known.event && !MAY_BE_FOR_MERGE_REQUEST.test(known.event)) return { ...known, ...noPullRequest() };
  const unsaid = unknown.origin ?? unknown.event ?? "GitLab does not say.";
  for (const fact of ["author", "author_association", "base_ref"] as const)
    if (known[fact] === undefined) unknown[fact] = unsaid;
  if (!known.labels) unknown.label = unsaid;
  return known;
}
