import { hostname } from "node:os";
import pino from "pino";
import type { CheckResult } from "../checks/check";
import { causeOf, Fault } from "../fault";
import { appendWhole } from "../files";
import type { Job, Plan } from "../job";
import type { Refusal } from "./outcome";

export const AUDIT_VERSION = 1;

/** Nothing here can hold a secret's value, a token or a JWT. */
export interface AuditEntry {
  mode: "enforce" | "audit";
  verdict: "allow" | "deny";
  pool?: string;
  rule?: string;
  code?: Refusal["code"];
  reason: string;
  details?: string[];
  job: Job;
  /** JSON leaves out its function. */
  plan?: Omit<Plan, "show">;
  checks?: CheckResult[];
  approval?: { code: string; approved: boolean };
  secrets: string[];
  timings: Record<string, number>;
}

export function writeAudit(
  file: string,
  entry: AuditEntry,
  write = (line: string): void => appendWhole(file, line),
): void {
  const options = {
    base: { version: AUDIT_VERSION, host: hostname() },
    timestamp: pino.stdTimeFunctions.isoTime,
  };
  try {
    // pino's own destination may split a line over several writes, and retries some errors without end.
    pino(options, { write })[entry.verdict === "allow" ? "info" : "warn"](entry);
  } catch (error) {
    throw new Fault(
      "audit",
      `cannot write the audit log ${file}: ${causeOf(error)}`,
      "The runner's user must be able to append to it.",
    );
  }
}
