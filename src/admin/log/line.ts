import { shorten } from "../../base/text";
import type { AuditLine } from "../../report/audit-reader";

/** A field as a table keeps it. A log can hold anything. */
export const column = (text: unknown): string => shorten(String(text ?? ""), 300).replaceAll("\0", " ");

/** The codes with which the policy or a person decides against a job. */
const DECISIONS: unknown[] = ["deny-rule", "no-rule", "check", "not-approved", "cancelled"];

/** Whether something went wrong. Such a line has the verdict `deny` too, but no policy meant it. */
export const isFault = ({ verdict, code }: AuditLine): boolean =>
  verdict !== "allow" && code !== undefined && !DECISIONS.includes(code);

/** An `audited` job would have been refused, and ran since the policy was in audit mode. */
export type Outcome = "allow" | "audited" | "deny" | "fault";

export const outcomeOf = (line: AuditLine): Outcome =>
  line.verdict === "allow" ? "allow" : isFault(line) ? "fault" : line.mode === "audit" ? "audited" : "deny";
