import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { shellQuote } from "../../../base/text";
import type { Setup } from "../../../single-use/setup";
import { buildOf, isWhole } from "../../../system/hook-copy";
import { openToOthers } from "../../../system/trusted";
import type { Finding } from "./finding";

const check = "hook";
const TIME_LIMIT = 60_000;

/**
 * It is the installed copy that starts a single-use runner, and after a roll-back that is older than this command. So
 * that copy is asked. All paths here are root's own, and the unit has root run the same program.
 */
export function checkInstalledRelease({ hook, node, policy, runnerDir }: Setup, ownHook: string): Finding[] {
  const program = join(hook, "dist/jobguard.js");
  if (buildOf(hook) === buildOf(ownHook) || !isWhole(hook)) return [];
  if ([program, node, policy].some((path) => openToOthers(path))) return [];
  const fails = (...words: string[]): boolean => {
    const options = { env: {}, cwd: "/", stdio: "ignore", timeout: TIME_LIMIT } as const;
    return Boolean(spawnSync(node, [program, ...words], options).status);
  };
  if (fails("help", "single-use"))
    return [
      {
        check,
        message: `the runner cannot start: the jobguard in ${hook} is too old for a single-use runner`,
        fix: `jobguard install --runner-dir ${shellQuote(runnerDir)}   # with this version. To stay on that one, see docs/fleet.md`,
      },
    ];
  return fails("check", policy)
    ? [
        {
          check,
          message: `the jobguard in ${hook}, which starts this runner, finds errors in ${policy}`,
          fix: `${shellQuote(node)} ${shellQuote(program)} check ${shellQuote(policy)}`,
        },
      ]
    : [];
}
