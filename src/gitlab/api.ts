import type { Deadline } from "../deadline";
import { causeOf, Fault } from "../fault";
import type { Env } from "../files";
import { noPullRequest, type Job } from "../job";
import { dig, digList, digText, parseJson } from "../json";
import { send } from "../net/http";
import { retry } from "../net/retry";
import { mergeRequestOf, type Response } from "./response";

/** Adds what only GitLab's API knows: the user, the pipeline's source, and whose a merge request is. */
export async function askGitLab(
  job: Job,
  response: Response,
  address: string | undefined,
  env: Env,
  deadline: Deadline,
): Promise<Job> {
  const get = async (path: string): Promise<unknown> => {
    if (!address) throw new Fault("policy", "the policy has no gitlab.url to ask");
    const request = {
      url: new URL(`${address.replace(/\/+$/, "")}/api/v4/${path}`),
      headers: { "job-token": digText(response, "token") ?? "" },
    };
    const { status, text } = await retry(() => send(request, { env, timeout: 5000 }, deadline), deadline, {
      maxRetries: 2,
    });
    if (status !== 200) throw new Fault("job", `GitLab's API answered ${status}`);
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
  const number = mergeRequestOf(job);
  await Promise.all([
    askJob().catch((error: unknown) => {
      for (const fact of ["actor", "event"] as const)
        if (known[fact] === undefined) unknown[fact] = `${causeOf(error)}.`;
    }),
    number && askMergeRequest(number).catch((error: unknown) => (unknown.origin = `${causeOf(error)}.`)),
  ]);
  // A merge request's pipeline can have a plain branch for its ref, so only the event rules one out.
  if (known.event && !/merge_request|pull_request|pipeline/.test(known.event))
    return { ...known, ...noPullRequest() };
  const unsaid = unknown.origin ?? unknown.event ?? "GitLab does not say.";
  for (const fact of ["author", "author_association", "base_ref"] as const)
    if (known[fact] === undefined) unknown[fact] = unsaid;
  if (!known.labels) unknown.label = unsaid;
  return known;
}
