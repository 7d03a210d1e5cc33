import { withRecent } from "../admin/log/rotated";
import { wasMeantToBeRefused } from "../admin/log/select";
import { Fault } from "../base/fault";
import { writeAll } from "../base/files";
import { count } from "../base/text";
import { Suggestion } from "../policy/suggest";
import { JSON_FLAG, note, sayJson, type Register } from "./context";
import { eachAuditLine } from "./read-log";

export const suggest: Register = (program) => {
  program
    .command("suggest")
    .description("print a small policy that admits the jobs in audit logs")
    .argument("<audit-log...>", "plain or gzipped, or - for standard input")
    .option(...JSON_FLAG)
    .action(async (logs: string[], options: { json?: boolean }) => {
      const suggestion = new Suggestion();
      let [jobs, nameless] = [0, 0];
      for (const log of withRecent(logs)) {
        jobs += await eachAuditLine(log, (entry) => {
          if (!suggestion.add(entry.job, wasMeantToBeRefused(entry))) nameless++;
        });
      }
      if (jobs === nameless) throw new Fault("audit", "the log has no job yet, so there is nothing to allow");
      if (nameless > 0) note(`warning: left out ${count(nameless, "job")} with no repository`);
      if (options.json) sayJson({ jobs, policy: suggestion.toYaml() });
      else
        writeAll(
          1,
          `# Admits the ${count(jobs - nameless, "job")} seen. Read it before you enforce it.\n${suggestion.toYaml()}`,
        );
    });
};
