import type { Otherwise } from "../policy/schema/checks";

export interface CheckResult {
  check: string;
  /** Why it failed. Empty if it passed. */
  findings: string[];
  otherwise: Otherwise;
}

export const failedWith = (results: CheckResult[], otherwise: Otherwise): CheckResult[] =>
  results.filter((result) => result.findings.length > 0 && result.otherwise === otherwise);
