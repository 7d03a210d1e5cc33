import { onPath, run } from "./tools.mjs";

if (!onPath("shellcheck")) throw new Error("Install shellcheck, as with `apt-get install shellcheck`.");

run("npx", ["eslint", "--max-warnings=0", "."]);
run("npx", ["prettier", "--check", "."]);
run("shellcheck", [
  "hook/job-started.sh",
  "hook/job-completed.sh",
  "hook/bin/jobguard",
  "scripts/jobguard.sh",
  ".ci/run",
  "docs/fleet/bootstrap.sh",
  "docs/fleet/image.sh",
  "docs/fleet/revoke.sh",
  "test/support/add-runner.sh",
]);
// No two files may import each other, even for types.
run("npx", [
  "dpdm",
  "--no-tree",
  "--no-warning",
  "--no-progress",
  "--exit-code",
  "circular:1",
  "src/**/*.ts",
]);
run("npx", ["tsc", "--noEmit"]);
