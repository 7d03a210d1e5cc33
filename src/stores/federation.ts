import type { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import type { Job } from "../job";
import { send } from "../net/http";
import type { Request, Response } from "../net/messages";
import { retry, type RetryOptions } from "../net/retry";
import type { Settings } from "../policy/policy";
import { settingFile } from "../policy/values";

/** What a cloud's store needs to log in. */
export interface CloudContext {
  settings: Settings;
  env: Env;
  deadline: Deadline;
  job?: Job;
  idToken(audience: string): Promise<string>;
  warn?(text: string): void;
}

/** The token that a cloud trades for credentials: from the file if one is named, else the job's own. */
export function federatedToken(
  context: CloudContext,
  file: string | undefined,
  audience: string,
): Promise<string> {
  if (!file) return context.idToken(audience);
  return Promise.resolve(settingFile(context.settings, file, "the token file", "login").trim());
}

export function required(value: string | undefined, setting: string, variable: string): string {
  if (value) return value;
  throw new Fault("policy", `neither ${setting} nor ${variable} is set`);
}

export function endpointUrl(address: string): URL {
  if (URL.canParse(address)) return new URL(address);
  throw new Fault("policy", `${address} is not a URL`);
}

export const formPost = (url: URL, fields: Record<string, string>): Request => ({
  url,
  method: "POST",
  headers: { "content-type": "application/x-www-form-urlencoded" },
  body: new URLSearchParams(fields).toString(),
});

/** The request is made anew for each attempt, since a signature holds the time. */
export function call(
  { env, deadline }: CloudContext,
  request: () => Request,
  passing?: RetryOptions["passing"],
): Promise<Response> {
  return retry(() => send(request(), { env }, deadline), deadline, { passing });
}
