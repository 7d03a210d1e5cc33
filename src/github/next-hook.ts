import { extname } from "node:path";
import { causeOf } from "../base/fault";
import type { Env } from "../base/files";
import { log } from "./commands";
import { windowsPowerShell } from "./worker";

export type HookEvent = "STARTED" | "COMPLETED";

export const hookVariable = (event: HookEvent): string => `ACTIONS_RUNNER_HOOK_JOB_${event}`;
/** Where `jobguard install` keeps the hook that was there before. */
export const nextHookVariable = (event: HookEvent): string => `JOBGUARD_NEXT_JOB_${event}`;

/** Runs that hook as the runner would have, and says whether it succeeded. */
export function runNextHook(event: HookEvent, env: Env): boolean {
  const path = env[nextHookVariable(event)];
  if (!path) return true;
  const shell = process.platform === "win32" ? windowsPowerShell() : "pwsh";
  const commands: Record<string, string[]> = { ".js": [process.execPath], ".ps1": [shell, "-File"] };
  const [program = "bash", ...flags] = commands[extname(path).toLowerCase()] ?? ["bash", "-e"];
  const { spawnSync } = process.getBuiltinModule("node:child_process");
  const { status, error } = spawnSync(program, [...flags, path], {
    stdio: "inherit",
    env: { ...env, [nextHookVariable(event)]: undefined },
  });
  if (status !== 0)
    log("error", [`The hook ${path} failed: ${error ? causeOf(error) : `exit status ${status}`}.`]);
  return status === 0;
}
