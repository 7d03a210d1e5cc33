import type { Deadline } from "../base/deadline";
import { causeOf } from "../base/fault";
import type { Env } from "../base/files";
import { NetworkFault, send } from "../net/http";
import { describeAnswer, secretPartsOf } from "../net/quote";
import { retry } from "../net/retry";
import { settingPem } from "../policy/pem";
import type { Settings } from "../policy/policy";
import { localValue } from "../policy/values";
import { probeLine } from "./audit";

/** A server may repeat the token of `Splunk TOKEN` by itself, or the password inside `Basic BASE64`. */
function secretPartsOfHeader(value: string): string[] {
  const [, scheme = "", token = ""] = /^(\S+)\s+(.+)$/.exec(value) ?? [];
  const login = scheme.toLowerCase() === "basic" ? Buffer.from(token, "base64").toString() : "";
  return [value, token, login.slice(login.indexOf(":") + 1)];
}

/** Posts one line to `audit.url`. Gives the reason for a failure, which names neither the URL's path nor a header. */
export async function postAudit(
  address: string,
  line: string,
  settings: Settings,
  env: Env,
  deadline: Deadline,
): Promise<string | undefined> {
  const url = new URL(address);
  const { headers = {}, ca_cert } = settings.audit ?? {};
  try {
    const given = Object.entries(headers).map(
      ([name, value]) => [name.toLowerCase(), localValue(value, settings, env)] as const,
    );
    const request = {
      url,
      method: "POST",
      headers: { "content-type": "application/json", ...Object.fromEntries(given) },
      body: line,
    };
    const route = { env, tls: ca_cert ? { ca: settingPem(settings, ca_cert) } : undefined };
    const response = await retry(() => send(request, route, deadline), deadline, { maxRetries: 2 });
    if (response.status >= 200 && response.status < 300) return undefined;
    const confidential = [...secretPartsOf(url), ...given.flatMap(([, value]) => secretPartsOfHeader(value))];
    return `the audit collector ${url.origin} ${describeAnswer(response, confidential)}`;
  } catch (error) {
    const advice = error instanceof NetworkFault && error.untrusted ? " (audit.ca_cert names its CA)" : "";
    return `cannot post the audit line: ${causeOf(error)}${advice}`;
  }
}

/**
 * Whether the collector would take a job's line: gives the reason if not. Collectors differ too much in what they make of
 * an empty request, so it is sent a real line, of no job.
 */
export const probeCollector = (
  address: string,
  settings: Settings,
  env: Env,
  deadline: Deadline,
): Promise<string | undefined> => postAudit(address, probeLine(), settings, env, deadline);
