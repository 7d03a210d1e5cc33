import { spawnSync } from "node:child_process";
import type { Env } from "../../base/files";
import { groupNamesOf, type User } from "../../base/users";
import { rootAccessOf } from "../../single-use/root-access";

/** Only root may ask about another user. sudo lists nothing for one whom it allows nothing. */
function hasSudo({ name, uid }: User): boolean {
  const about = uid === process.getuid?.() ? [] : ["-U", name];
  const { stdout } = spawnSync("/usr/bin/sudo", ["-n", "-l", ...about], {
    encoding: "utf8",
    env: {},
    timeout: 10_000,
  });
  return /may run the following/.test(stdout ?? "");
}

/** The ways in which a job on an ordinary runner can become root. */
export const waysToRoot = (user: User, env: Env): string[] =>
  user.uid === 0
    ? ["the runner runs as root"]
    : [...rootAccessOf(user, groupNamesOf(user), env.DOCKER_HOST), ...(hasSudo(user) ? ["sudo"] : [])];
