import { FACTS, type FactName, type Job, type Origin, type Person } from "../job";

export type ExampleFacts = Partial<
  Record<FactName | "action" | "permission", string> & Record<"team" | "labels", string[]>
>;

/** Events whose payload describes the pull request or the merge request, such as `pull_request_target`. */
const DESCRIBES_PULL_REQUEST = /^(?:pull_request|issue_comment$|merge_request_event$)/;

/** A real job of such a kind may be for a pull request, and cannot tell which. */
function hidesPullRequest({ event, origin = "" }: ExampleFacts): boolean {
  if (event === undefined || DESCRIBES_PULL_REQUEST.test(event)) return false;
  const whose = origin.toLowerCase();
  const followsDependabot = event === "workflow_run" && whose === "dependabot";
  return event === "merge_group" || followsDependabot || whose === "fork" || whose === "unknown";
}

/** Such a comment has the origin `unknown`, and its payload has all of the pull request's fields but the base. */
const isCommentOnPullRequest = ({ event, origin }: ExampleFacts): boolean =>
  event === "issue_comment" && origin?.toLowerCase() === "unknown";

/**
 * A job written by a person. What they leave out, the job does not have, and so no rule matches on it. But where
 * a real job's pull request is always unknown, so is the example's.
 */
export function exampleOf(facts: ExampleFacts): Job {
  const all = Object.fromEntries(FACTS.map((name) => [name, facts[name] ?? null]));
  const person: Person = {
    permission: facts.permission ?? null,
    teams: Object.fromEntries((facts.team ?? []).map((team) => [team.toLowerCase(), true])),
    inNoOtherTeam: true,
  };
  return {
    ...all,
    origin: (facts.origin?.toLowerCase() ?? "internal") as Origin,
    fetched: facts.action ? [{ action: facts.action, resolved: [] }] : [],
    labels: facts.labels ?? [],
    people: { actor: person, triggering_actor: person },
    ...(isCommentOnPullRequest(facts) && { base_ref: facts.base_ref }),
    ...(hidesPullRequest(facts) && {
      author: facts.author,
      author_association: facts.author_association,
      labels: facts.labels,
      base_ref: facts.base_ref ?? (facts.event === "merge_group" ? null : undefined),
    }),
  };
}
