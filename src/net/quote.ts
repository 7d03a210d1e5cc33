import { shorten } from "../base/text";

/** A server's own explanation, fit for a log: short, on one line, and without what was sent to it in confidence. */
export function quoteServer(explanation: string, confidential: (string | undefined)[]): string {
  let text = explanation;
  for (const secret of confidential) if (secret) text = text.replaceAll(secret, "***");
  return shorten(text.replace(/\s+/g, " ").trim(), 300);
}
