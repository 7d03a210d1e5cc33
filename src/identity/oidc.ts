import type { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { digText, parseJson } from "../base/json";
import { send } from "../net/http";
import { retry } from "../net/retry";

/** Asks GitHub for the job's own OIDC token. */
export async function requestIdToken(env: Env, audience: string, deadline: Deadline): Promise<string> {
  const { ACTIONS_ID_TOKEN_REQUEST_URL: address, ACTIONS_ID_TOKEN_REQUEST_TOKEN: bearer } = env;
  if (!address || !bearer || !URL.canParse(address)) {
    throw new Fault(
      "login",
      "this job has no OIDC token",
      "Give the job `permissions: id-token: write`. A fork's pull request cannot have it.",
    );
  }
  const url = new URL(address);
  url.searchParams.set("audience", audience);
  const request = { url, headers: { authorization: `Bearer ${bearer}`, accept: "application/json" } };
  const { status, text } = await retry(() => send(request, { env }, deadline), deadline);
  const token = status === 200 ? digText(parseJson(text), "value") : undefined;
  if (!token) throw new Fault("login", `${url.origin} answered ${status} with no OIDC token`);
  return token;
}
