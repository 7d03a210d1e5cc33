import { readFileSync } from "node:fs";
import { Fault } from "../../base/fault";
import { readText } from "../../base/files";
import { dig, isFields, parseJson } from "../../base/json";
import { LIMITS } from "../../base/limits";
import { decodeText } from "../../base/text";
import { parseMessage } from "../../github/message";
import { planOf } from "../../github/plan";
import { planOf as gitlabPlanOf } from "../../gitlab/plan";
import type { Plan } from "../../job";
import type { LogReader } from "../../report/audit-reader";
import { pickLine } from "./pick";

const NOT_RECORDED = {
  unknown: "that job's steps were not recorded. They are in audit mode, and under a rule with a check",
};

/** Only a Worker's log has the entry `[... INFO Worker] Job message:`. */
const WORKER_LOG_ENTRY = / Worker\] Job message:/;
/** A hash as a job's log shows it, ready for a policy's list: `- sha256:v1:` and 64 hex digits. */
const PRINTED_HASH = /- (sha256:v1:[0-9a-f]{64})/g;

function fromText(text: string, line: string | undefined): Plan["script"] {
  if (WORKER_LOG_ENTRY.test(text)) {
    const message = parseMessage(text);
    return "unknown" in message ? message : planOf(message).script;
  }
  const lines = text.trimEnd().split("\n");
  const json = parseJson(text) ?? parseJson(lines.at(line ? Number(line) - 1 : -1) ?? "");
  if (isFields(json) && json.job_info) return gitlabPlanOf(json).script;
  if (dig(json, "verdict"))
    return (dig(json, "plan", "script") as Plan["script"] | undefined) ?? NOT_RECORDED;
  const printed = [...text.matchAll(PRINTED_HASH)].at(-1)?.[1];
  if (printed) return printed;
  throw new Fault("usage", "this is no audit log, Worker log, GitLab job file, or job log with a hash in it");
}

/** Such as `audit.jsonl`, `audit.jsonl.1` or `audit.jsonl.2.gz`, which may be too large to read at once. */
const AUDIT_LOG_NAME = /\.(?:jsonl|gz)(?:\.\d+)?$/;

/** The hash of the job in an audit log, a Worker's log, a GitLab job file or a job's log. */
export async function scriptHashIn(
  log: string,
  line: string | undefined,
  readLog: LogReader,
): Promise<Plan["script"]> {
  if (AUDIT_LOG_NAME.test(log)) return (await pickLine(log, line, readLog)).plan?.script ?? NOT_RECORDED;
  return fromText(
    log === "-" ? (decodeText(readFileSync(0)) ?? "") : readText(log, "the log", "usage", LIMITS.jobBytes),
    line,
  );
}
