import type { Deadline } from "../../base/deadline";
import { causeOf, Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { digText, parseJson, type Fields } from "../../base/json";
import { send } from "../../net/http";
import { quoteServer } from "../../net/quote";
import { retry } from "../../net/retry";
import type { Settings } from "../../policy/policy";

const ATTEMPT_WAIT = 5000;
/** In milliseconds. A `Date` ends soon after this, and `toISOString` throws beyond its end. */
const LATEST_DATE = 8e15;

export interface Answer {
  status: number;
  body: unknown;
  /** Why it failed, safe to print. */
  reason: string;
  /** GitHub's clock. */
  date: number;
}

/** Installation tokens, and the API that made them. */
export interface GitHubTokens {
  api: string;
  tokens: string[];
  /** When the last of them was made, in milliseconds since 1970. */
  issuedAt?: number;
}

// A new token takes some seconds to reach all of GitHub's servers. Until then one answers 401 if it lacks the token,
// and 403 or 404 if it lacks the token's permissions.
const SETTLING_TIME = 6000;
export const SETTLING_STATUSES = [401, 403, 404];
const SETTLING_PAUSE = { first: 200, longest: 1500 };
/** From this age on, a 401 means that the token has expired or was revoked. */
const SURELY_KNOWN_AGE = 60_000;

export const timeToSettle = (issuedAt: number): number =>
  Math.min(SETTLING_TIME, Math.max(0, issuedAt + SETTLING_TIME - Date.now()));

/** Asks again while the answer may come only from the token's being new, and then gives the last answer. */
export async function onceSettled(
  ask: () => Promise<Answer>,
  issuedAt: number,
  deadline: Deadline,
): Promise<Answer> {
  for (let pause = SETTLING_PAUSE.first; ; pause = Math.min(2 * pause, SETTLING_PAUSE.longest)) {
    const answer = await ask();
    const wait = Math.min(pause, timeToSettle(issuedAt));
    const hasTime = wait > 0 && wait + SETTLING_PAUSE.first < deadline.remaining();
    if (!hasTime || !SETTLING_STATUSES.includes(answer.status)) return answer;
    await deadline.sleep(wait);
  }
}

export function apiOfServer(server: string): string {
  const { origin, host } = new URL(server);
  return host === "github.com" || host.endsWith(".ghe.com") ? `https://api.${host}` : `${origin}/api/v3`;
}

export function apiUrlOf({ github }: Settings, { GITHUB_API_URL, GITHUB_SERVER_URL }: Env): string {
  const url = github?.api_url ?? (GITHUB_API_URL || apiOfServer(GITHUB_SERVER_URL || "https://github.com"));
  return url.replace(/\/+$/, "");
}

export class GitHubApi {
  constructor(
    readonly url: string,
    private readonly env: Env,
  ) {}

  /** Only a server's error is tried again. GitHub may ban an App that keeps asking past its rate limit. */
  async call(
    method: string,
    path: string[],
    token: string,
    deadline: Deadline,
    fields?: Fields,
  ): Promise<Answer> {
    const isQuery = method === "GET";
    const query =
      isQuery && fields ? `?${new URLSearchParams(fields as Record<string, string>).toString()}` : "";
    const sent = isQuery ? undefined : fields;
    const request = {
      url: new URL([this.url, ...path.map(encodeURIComponent)].join("/") + query),
      method,
      headers: {
        accept: "application/vnd.github+json",
        authorization: `Bearer ${token}`,
        ...(sent && { "content-type": "application/json" }),
      },
      body: sent && JSON.stringify(sent),
    };
    const attempt = (): ReturnType<typeof send> =>
      send(request, { env: this.env, timeout: ATTEMPT_WAIT }, deadline);
    const { status, headers, text } = await retry(attempt, deadline, {
      maxRetries: 2,
      passing: (each) => each.status >= 500,
    });
    const body = parseJson(text);
    const said = quoteServer(digText(body, "message") ?? "", [token]);
    const isLimited =
      status === 429 ||
      (status === 403 && (headers["x-ratelimit-remaining"] === "0" || /rate limit/i.test(said)));
    if (isLimited) {
      const reset = Number(headers["x-ratelimit-reset"]) * 1000;
      const until =
        headers["x-ratelimit-remaining"] === "0" && reset < LATEST_DATE
          ? ` until ${new Date(reset).toISOString()}`
          : "";
      throw new Fault("store", `the GitHub App is past its rate limit${until}`);
    }
    return {
      status,
      body,
      reason: `GitHub answered ${status}${said && `: ${said}`}`,
      date: Date.parse(headers.date ?? ""),
    };
  }
}

/** Gives the reason if a token may still be alive. */
export async function revokeTokens(
  { api, tokens, issuedAt = 0 }: GitHubTokens,
  env: Env,
  deadline: Deadline,
): Promise<string | undefined> {
  const revoke = async (token: string): Promise<string | undefined> => {
    const ask = (): Promise<Answer> =>
      new GitHubApi(api, env).call("DELETE", ["installation", "token"], token, deadline);
    const { status, reason } = await onceSettled(ask, issuedAt, deadline);
    const isDead = status === 204 || (status === 401 && Date.now() - issuedAt > SURELY_KNOWN_AGE);
    return isDead ? undefined : reason;
  };
  return (await Promise.all(tokens.map((token) => revoke(token).catch(causeOf)))).find(Boolean);
}
