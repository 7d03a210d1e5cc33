import { run, shellcheck } from "./tools.mjs";

run("npx", ["eslint", "--max-warnings=0", "."]);
run("npx", ["prettier", "--check", "."]);
run(shellcheck(), [
  "hook/job-started.sh",
  "hook/job-completed.sh",
  "hook/bin/jobguard",
  ".ci/run",
  "test/support/add-runner.sh",
]);
run("npx", ["tsc", "--noEmit"]);
