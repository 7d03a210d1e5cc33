import { hostname } from "node:os";
import pino from "pino";
import { causeOf, errorCode } from "../base/fault";
import { appendWhole } from "../base/files";
import type { CheckResult } from "../checks/check";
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
  /** Where each secret that has a store came from, by name. */
  sources?: Record<string, { store: string; path: string }>;
  timings: Record<string, number>;
}

/** The entry as one line of JSON. pino's own destination may split a line over several writes, so it only formats. */
export function auditLine(entry: AuditEntry): string {
  let line = "";
  const options = {
    base: { version: AUDIT_VERSION, host: hostname() },
    timestamp: pino.stdTimeFunctions.isoTime,
  };
  pino(options, { write: (text: string) => void (line = text) })[entry.verdict === "allow" ? "info" : "warn"](
    entry,
  );
  return line;
}

const ROTATION_WAIT = 100;

function append(file: string, line: string): void {
  try {
    appendWhole(file, line);
  } catch (error) {
    if (errorCode(error) !== "EACCES") throw error;
    // logrotate renames the file, and only then makes a new one and gives it to the runner's user.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ROTATION_WAIT);
    appendWhole(file, line);
  }
}

/** Gives the reason for a failure. `instead` takes the line on a single-use runner. */
export function writeAudit(file: string, line: string, instead?: (line: string) => void): string | undefined {
  try {
    if (instead) instead(line);
    else append(file, line);
    return undefined;
  } catch (error) {
    return `cannot write the audit log ${file}: ${causeOf(error)}`;
  }
}
