import * as fs from "node:fs";
import type { User } from "../base/users";
import { allows, READ } from "../system/access";
import { atNextStart, type Change } from "../system/change";
import { withFile } from "../system/trusted";
import { credentialPaths, settingsOf } from "./credentials";
import { planRemoval } from "./removal";
import { setupsOf, type Setup } from "./setup";

const { O_RDONLY } = fs.constants;

/**
 * Leaves the runner guarded, with a hook that reads the credentials itself. They are given back even if the unit is
 * already as it was, so that a run which was cut short, or an `uninstall`, can be followed by this.
 */
export async function planOrdinary(
  runner: Pick<Setup, "runnerDir" | "policy">,
  user: User,
): Promise<{ changes: Change[]; notes: string[] }> {
  const named = fs.existsSync(runner.policy) ? credentialPaths(await settingsOf(runner)) : [];
  const roots = named.filter((path) =>
    withFile(path, O_RDONLY, (_, stat) => stat.uid === 0 && !allows(stat, user, READ)),
  );
  const giveBack = (path: string): Change => ({
    description: `give ${path} to ${user.name}`,
    apply: () => void withFile(path, O_RDONLY, (fd) => fs.fchownSync(fd, user.uid, user.gid)),
  });
  return {
    changes: [...atNextStart(setupsOf(runner.runnerDir).flatMap(planRemoval)), ...roots.map(giveBack)],
    notes: roots.map((path) => `warning: from now on, an admitted job can read ${path}.`),
  };
}
