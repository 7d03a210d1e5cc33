import { dig, digList, digText, isFields } from "../base/json";
import { isCommitId, type Origin } from "../job";

const DEPENDABOT = "dependabot[bot]";
/** `refs/heads/main` or `refs/tags/v1`, but not `refs/pull/7/merge`. */
const BRANCH_OR_TAG = /^refs\/(?:heads|tags)\//;

const internalIf = (surely: boolean): Origin => (surely ? "internal" : "unknown");

function byHeadRepository(payload: unknown, head: unknown): Origin {
  const base = digText(payload, "repository", "id");
  if (!base || head === undefined) return "unknown";
  // A deleted fork leaves `null` here.
  return digText(head, "id") === base ? "internal" : "fork";
}

const ofPullRequest = (payload: unknown): Origin =>
  byHeadRepository(payload, dig(payload, "pull_request", "head", "repo"));

/** A deployment can be of any commit that the repository's network holds, a fork's too. */
function ofDeployment(payload: unknown, ref: string | undefined): Origin {
  const deployed = digText(payload, "deployment", "ref") ?? "";
  const isBareCommit = isCommitId(deployed) || deployed === digText(payload, "deployment", "sha");
  return internalIf(BRANCH_OR_TAG.test(ref ?? "") && !isBareCommit);
}

/** GitHub gives a check no branch when its commit is a fork's. */
const ofCheckSuite = (suite: unknown): Origin => internalIf(digText(suite, "head_branch") !== undefined);

/** The payload names the event that caused the earlier run, but does not hold that event's own payload. */
function ofWorkflowRun(payload: unknown): Origin {
  const run = dig(payload, "workflow_run");
  const origin = byHeadRepository(payload, dig(run, "head_repository"));
  if (origin !== "internal") return origin;
  const cause = digText(run, "event");
  if (cause === "pull_request" || cause === "pull_request_target") return "internal";
  // A run lists only the pull requests that come from its own repository.
  if (cause?.startsWith("pull_request")) return internalIf(digList(run, "pull_requests").length > 0);
  const isOnPullRequest = digText(run, "head_branch")?.startsWith("refs/pull/") === true;
  return internalIf(cause !== undefined && !needsPayload(cause) && !isOnPullRequest);
}

/** The events that can be about a fork's code, and how their payload tells. */
const BY_PAYLOAD = new Map<string, (payload: unknown, ref: string | undefined) => Origin>([
  ["workflow_run", ofWorkflowRun],
  [
    "issue_comment",
    (payload) =>
      internalIf(isFields(dig(payload, "issue")) && dig(payload, "issue", "pull_request") === undefined),
  ],
  ["deployment", ofDeployment],
  ["deployment_status", ofDeployment],
  ["check_suite", (payload) => ofCheckSuite(dig(payload, "check_suite"))],
  ["check_run", (payload) => ofCheckSuite(dig(payload, "check_run", "check_suite"))],
  // `branches` are the repository's own that hold the commit.
  ["status", (payload) => internalIf(digList(payload, "branches").length > 0)],
]);

/** Whether the event's origin is told by its payload. */
const needsPayload = (event: string): boolean => event.startsWith("pull_request") || BY_PAYLOAD.has(event);

function whoseCode(event: string, payload: unknown, ref: string | undefined): Origin {
  if (event.startsWith("pull_request")) return ofPullRequest(payload);
  // GitHub's own runs, such as code scanning and Copilot's reviews, can be on a pull request's ref.
  if (ref?.startsWith("refs/pull/")) return "unknown";
  return BY_PAYLOAD.get(event)?.(payload, ref) ?? "internal";
}

export function originOf(event: string, actor: string | undefined, payload: unknown, ref?: string): Origin {
  const origin = whoseCode(event, payload, ref);
  const people = [
    actor,
    digText(payload, "pull_request", "user", "login"),
    digText(payload, "workflow_run", "actor", "login"),
  ];
  return origin === "internal" && people.includes(DEPENDABOT) ? "dependabot" : origin;
}
