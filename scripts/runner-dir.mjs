// The folder of GitHub's real runner, for `npm run test:runner`.
import { existsSync, realpathSync } from "node:fs";
import { join } from "node:path";

const PARTS = ["bin/Runner.Listener", "bin/Runner.Worker", "externals/node24/bin/node"];
const ADVICE =
  "Unpack the Linux archive of a release of actions/runner, and run: RUNNER_DIR=FOLDER npm run test:runner";

export function runnerDir() {
  const folder = process.env.RUNNER_DIR;
  if (!folder) throw new Error(`RUNNER_DIR is not set. ${ADVICE}`);
  const missing = PARTS.find((part) => !existsSync(join(folder, part)));
  if (missing) throw new Error(`RUNNER_DIR is ${folder}, which has no ${missing}. ${ADVICE}`);
  return realpathSync(folder);
}
