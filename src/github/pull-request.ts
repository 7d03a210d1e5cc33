import { dig, digList, digText, isFields } from "../base/json";
import { noPullRequest, type Fact, type Job, type Origin } from "../job";

const UNSAID = "the event's payload does not say";
/** `issues`, `discussion` and `discussion_comment`. Not `issue_comment`, which can be on a pull request. */
const ISSUE_OR_DISCUSSION_EVENT = /^(?:issues|discussion)/;
/** Such as `pull_request_target`, `pull_request_review` and `merge_group`. */
const PULL_REQUEST_OR_QUEUE_EVENT = /^(?:pull_request|merge_group)/;

function labelsOf(subject: unknown): string[] | undefined {
  const labels = dig(subject, "labels");
  const names = Array.isArray(labels) ? labels.map((label) => digText(label, "name")) : [undefined];
  return names.every((name) => name !== undefined) ? names : undefined;
}

/** A review and a comment have an author and an association of their own, elsewhere in the payload. */
function about(pullRequest: unknown): Partial<Job> {
  const base = digText(pullRequest, "base", "ref");
  return {
    author: digText(pullRequest, "user", "login"),
    author_association: digText(pullRequest, "author_association"),
    base_ref: base && `refs/heads/${base}`,
    labels: labelsOf(pullRequest),
  };
}

function addedLabel(payload: unknown): Fact {
  const action = digText(payload, "action");
  return action === "labeled" ? digText(payload, "label", "name") : action ? null : undefined;
}

function factsOf(event: string, origin: Origin, payload: unknown): Partial<Job> {
  const issue = dig(payload, "issue") ?? dig(payload, "discussion");
  if (event.startsWith("pull_request"))
    return { ...about(dig(payload, "pull_request")), label: addedLabel(payload) };
  // GitHub sends a comment on a pull request as one on an issue, which has no base.
  if (isFields(issue) && issue.pull_request !== undefined) return { ...about(issue), label: null };
  if (ISSUE_OR_DISCUSSION_EVENT.test(event) || (event === "issue_comment" && origin !== "unknown"))
    return { ...noPullRequest(), label: addedLabel(payload), labels: labelsOf(issue) };
  if (event === "merge_group") return { label: null, base_ref: digText(payload, "merge_group", "base_ref") };
  const cause = digText(payload, "workflow_run", "event") ?? "";
  const suite = dig(payload, "check_suite") ?? dig(payload, "check_run");
  const mayBeForPullRequest =
    digList(suite, "pull_requests").length > 0 ||
    origin === "fork" ||
    origin === "unknown" ||
    PULL_REQUEST_OR_QUEUE_EVENT.test(cause);
  return mayBeForPullRequest ? { label: null } : noPullRequest();
}

/** Who opened the pull request that a run is for, its labels and its target, and how public the repository is. */
export function pullRequestFacts(event: string, origin: Origin, payload: unknown): Partial<Job> {
  const facts = {
    ...factsOf(event, origin, payload),
    visibility: digText(payload, "repository", "visibility"),
  };
  const names = (["author", "author_association", "label", "base_ref", "visibility"] as const).filter(
    (name) => facts[name] === undefined || (name === "label" && !facts.labels),
  );
  return { ...facts, unknown: Object.fromEntries(names.map((name) => [name, UNSAID])) };
}
