import type { Origin } from "../job";
import { dig, digText, isFields } from "../json";

const DEPENDABOT = "dependabot[bot]";

/** Whether the event's origin is told by its payload. */
export const needsPayload = (event: string): boolean =>
  /^pull_request|^workflow_run$|^issue_comment$/.test(event);

function whoseCode(event: string, payload: unknown): Origin {
  if (!needsPayload(event)) return "internal";
  if (event === "issue_comment") {
    return isFields(dig(payload, "issue")) && dig(payload, "issue", "pull_request") === undefined
      ? "internal"
      : "unknown";
  }
  const base = digText(payload, "repository", "id");
  const head =
    event === "workflow_run"
      ? dig(payload, "workflow_run", "head_repository")
      : dig(payload, "pull_request", "head", "repo");
  if (!base || head === undefined) return "unknown";
  // A deleted fork leaves `null` here.
  return digText(head, "id") === base ? "internal" : "fork";
}

export function originOf(event: string, actor: string | undefined, payload: unknown): Origin {
  const origin = whoseCode(event, payload);
  const people = [
    actor,
    digText(payload, "pull_request", "user", "login"),
    digText(payload, "workflow_run", "actor", "login"),
  ];
  return origin === "internal" && people.includes(DEPENDABOT) ? "dependabot" : origin;
}
