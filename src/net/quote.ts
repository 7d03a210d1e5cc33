import { digText, parseJson } from "../base/json";
import { shorten } from "../base/text";
import type { Response } from "./messages";

/** A server's own explanation, fit for a log: short, on one line, and without what was sent to it in confidence. */
export function quoteServer(explanation: string, confidential: (string | undefined)[]): string {
  let text = explanation;
  // The longest come first, since one can hold another.
  const secrets = confidential.filter((each): each is string => !!each).sort((a, b) => b.length - a.length);
  for (const secret of secrets) text = text.replaceAll(secret, "***");
  return shorten(text.replace(/\s+/g, " ").trim(), 300);
}

/** Where servers put an error's text. Splunk's is in `text`, and Elasticsearch's in `error.reason`. */
const ERROR_FIELDS = [["message"], ["error", "message"], ["error", "reason"], ["error"], ["text"]];

/** Some answer with plain words, such as Slack's `channel_not_found`. A gateway's page says nothing. */
function errorIn(text: string): string {
  const body = parseJson(text);
  if (body === undefined) return text.includes("<") ? "" : text;
  return ERROR_FIELDS.map((keys) => digText(body, ...keys)).find(Boolean) ?? "";
}

/** Such as `answered 403: Invalid token`. */
export function describeAnswer({ status, text }: Response, confidential: (string | undefined)[]): string {
  const said = quoteServer(errorIn(text), confidential);
  return `answered ${status}${said && `: ${said}`}`;
}

/** A webhook's URL is its password, and a server may repeat any piece of it. */
export function secretPartsOf({ pathname, search, searchParams, password }: URL): string[] {
  const pieces = [pathname, ...`${pathname}${search}`.split(/[/?&=]/), ...searchParams.values(), password];
  return pieces.filter((piece) => piece.length > 3);
}
