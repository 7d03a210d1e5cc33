import type { Deadline } from "../base/deadline";
import { causeOf } from "../base/fault";
import type { Env } from "../base/files";
import { send } from "../net/http";
import { retry } from "../net/retry";
import type { Settings } from "../policy/policy";
import { localValue } from "../policy/values";

/** Posts one line to `audit.url`. Gives the reason for a failure, which names neither the URL's path nor a header. */
export async function postAudit(
  address: string,
  line: string,
  settings: Settings,
  env: Env,
  deadline: Deadline,
): Promise<string | undefined> {
  const url = new URL(address);
  try {
    const given = Object.entries(settings.audit?.headers ?? {}).map(
      ([name, value]) => [name.toLowerCase(), localValue(value, settings, env)] as const,
    );
    const request = {
      url,
      method: "POST",
      headers: { "content-type": "application/json", ...Object.fromEntries(given) },
      body: line,
    };
    const { status } = await retry(() => send(request, { env }, deadline), deadline, { maxRetries: 2 });
    return status >= 200 && status < 300 ? undefined : `the audit collector ${url.origin} answered ${status}`;
  } catch (error) {
    return `cannot post the audit line: ${causeOf(error)}`;
  }
}
