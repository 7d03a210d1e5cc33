import { scriptHashIn } from "../admin/log/script-hash";
import { JSON_FLAG, LINE_FLAG, note, say, sayJson, type Register } from "./context";
import { eachAuditLine } from "./read-log";

export const hash: Register = (program, context) => {
  program
    .command("hash")
    .description("print the line that allows a job's script")
    .argument("<log>", "an audit log (.jsonl or .gz), a Worker_*.log or a job's log, or - for standard input")
    .option(...LINE_FLAG)
    .option(...JSON_FLAG)
    .action(async (log: string, options: { line?: string; json?: boolean }) => {
      const script = await scriptHashIn(log, options.line, eachAuditLine);
      context.status = typeof script === "string" ? 0 : 1;
      if (options.json) sayJson({ script });
      else if (typeof script === "string") say(`- ${script}`);
      else note(`There is no hash: ${script.unknown}.`);
    });
};
