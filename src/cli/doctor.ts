import { examineHost, type DoctorOptions } from "../admin/host/doctor/examine";
import { pastable } from "../admin/host/doctor/finding";
import { JSON_FLAG, POLICY_FLAG, say, sayJson, type Register } from "./context";
import { hostFlags, USER_FLAG } from "./install";

export const doctor: Register = (program, context) => {
  hostFlags(program.command("doctor").description("check this host, and give the fix for each finding"))
    .option(...USER_FLAG)
    .option("--image", "check an image: fail if a key or token is in it, and use no network")
    .option("--repository <owner/name>", "the repository that the trial login claims", "jobguard/doctor")
    .option(...POLICY_FLAG)
    .option(...JSON_FLAG)
    .action(async (options: DoctorOptions & { json?: boolean }) => {
      const findings = (await examineHost(options, context.env)).map(pastable);
      context.status = findings.some(({ fix }) => fix) ? 1 : 0;
      if (options.json) return sayJson({ ok: context.status === 0, findings });
      for (const { check, message, fix, advice } of findings)
        say(
          `${fix ? "FAIL" : advice ? "warn" : "ok  "} ${check.padEnd(7)} ${message}`,
          ...(fix || advice ? [`     fix     ${fix ?? advice}`] : []),
        );
    });
};
