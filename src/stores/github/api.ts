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
    const request = {
      url: new URL([this.url, ...path.map(encodeURIComponent)].join("/")),
      method,
      headers: {
        accept: "application/vnd.github+json",
        authorization: `Bearer ${token}`,
        ...(fields && { "content-type": "application/json" }),
      },
      body: fields && JSON.stringify(fields),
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

/** Gives the reason if a token may still be alive. One that has expired answers 401. */
export async function revokeTokens(
  { api, tokens }: GitHubTokens,
  env: Env,
  deadline: Deadline,
): Promise<string | undefined> {
  const revoke = async (token: string): Promise<string | undefined> => {
    const { status, reason } = await new GitHubApi(api, env).call(
      "DELETE",
      ["installation", "token"],
      token,
      deadline,
    );
    return status === 204 || status === 401 ? undefined : reason;
  };
  return (await Promise.all(tokens.map((token) => revoke(token).catch(causeOf)))).find(Boolean);
}
