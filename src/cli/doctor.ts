import { readFileSync } from "node:fs";
import { examineHost } from "../admin/host/doctor/examine";
import type { Result } from "../admin/host/doctor/finding";
import type { DoctorOptions } from "../admin/host/doctor/patient";
import { tryAsJob, type Trial } from "../admin/host/doctor/trial";
import { writeAll } from "../base/files";
import { collect, JSON_FLAG, POLICY_FLAG, say, sayJson, type Register } from "./context";
import { systemFlags, USER_FLAG } from "./install";

const LABELS = { ok: "ok  ", warn: "warn", fail: "FAIL" };

function show(results: Result[]): void {
  const hasSeveral = new Set(results.map(({ runner }) => runner)).size > 1;
  for (const [index, { status, runner, check, message, fix, advice }] of results.entries()) {
    if (hasSeveral && (index === 0 || runner !== results[index - 1]?.runner))
      say(...(index > 0 ? [""] : []), runner ? `The runner in ${runner}:` : "The system:");
    say(
      `${LABELS[status]} ${check.padEnd(7)} ${message}`,
      ...(status === "ok" ? [] : [`     fix     ${fix ?? advice}`]),
    );
  }
}

export const doctor: Register = (program, context) => {
  const command = program
    .command("doctor")
    .description("check that this host's runners would serve jobs, and give the fix for each finding")
    .option("--runner-dir <folder>", "only the GitHub runner in this folder; may be repeated", collect);
  systemFlags(command)
    .option(...USER_FLAG)
    .option("--image", "check an image: fail if a key or token is in it, and use no network")
    .option("--repository <owner/name>", "the repository that the trial login claims", "jobguard/doctor")
    .option("--strict", "fail on warnings too")
    .option(...POLICY_FLAG)
    .option(...JSON_FLAG)
    .action(async (options: DoctorOptions & { strict?: boolean; json?: boolean }) => {
      const findings = await examineHost(options, context);
      const counts = ({ status }: Result): boolean =>
        status === "fail" || (options.strict === true && status === "warn");
      context.status = findings.some(counts) ? 1 : 0;
      if (options.json) sayJson({ ok: context.status === 0, findings });
      else show(findings);
    });

  // What `doctor` calls as the runner's user. It is not for people, and so not in the help.
  program.command("trial", { hidden: true }).action(async () => {
    const findings = await tryAsJob(JSON.parse(readFileSync(0, "utf8")) as Trial, context.env);
    writeAll(3, JSON.stringify({ done: "true", findings }));
  });
};
