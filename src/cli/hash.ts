import { readFileSync } from "node:fs";
import { Fault } from "../base/fault";
import { readText } from "../base/files";
import { parseMessage } from "../github/message";
import { planOf } from "../github/plan";
import { planOf as gitlabPlanOf } from "../gitlab/plan";
import type { Plan } from "../job";
import { dig, isFields, parseJson } from "../base/json";
import { LIMITS } from "../base/limits";
import { decodeText } from "../base/text";
import { JSON_FLAG, note, say, sayJson, type Register } from "./context";
import { LINE_FLAG, pickLine } from "./explain";

const NOT_RECORDED = {
  unknown: "that job's steps were not recorded. They are in audit mode, and under a rule with a check",
};

function fromText(text: string, line: string | undefined): Plan["script"] {
  if (/ Worker\] Job message:/.test(text)) {
    const message = parseMessage(text);
    return "unknown" in message ? message : planOf(message).script;
  }
  const lines = text.trimEnd().split("\n");
  const json = parseJson(text) ?? parseJson(lines.at(line ? Number(line) - 1 : -1) ?? "");
  if (isFields(json) && json.job_info) return gitlabPlanOf(json).script;
  if (dig(json, "verdict"))
    return (dig(json, "plan", "script") as Plan["script"] | undefined) ?? NOT_RECORDED;
  const printed = [...text.matchAll(/- (sha256:v1:[0-9a-f]{64})/g)].at(-1)?.[1];
  if (printed) return printed;
  throw new Fault("usage", "this is no audit log, Worker log, GitLab job file, or job log with a hash in it");
}

export const hash: Register = (program, context) => {
  program
    .command("hash")
    .description("print the line that allows a job's script")
    .argument("<log>", "an audit log (.jsonl or .gz), a Worker_*.log or a job's log, or - for standard input")
    .option(...LINE_FLAG)
    .option(...JSON_FLAG)
    .action(async (log: string, options: { line?: string; json?: boolean }) => {
      const script = /\.(?:jsonl|gz)(?:\.\d+)?$/.test(log)
        ? ((await pickLine(log, options.line)).plan?.script ?? NOT_RECORDED)
        : fromText(
            log === "-"
              ? (decodeText(readFileSync(0)) ?? "")
              : readText(log, "the log", "usage", LIMITS.jobBytes),
            options.line,
          );
      context.status = typeof script === "string" ? 0 : 1;
      if (options.json) sayJson({ script });
      else if (typeof script === "string") say(`- ${script}`);
      else note(`There is no hash: ${script.unknown}.`);
    });
};
