import { join } from "node:path";
import type { Env } from "../base/files";
import { interruptibleDeadline } from "../base/interrupts";
import { guard } from "../guard";
import { DEFAULT_TIMEOUT } from "../pipeline/prepare";
import { runNextHook } from "./next-hook";
import { GitHub } from "./platform";

/** `failed` is an admitted job whose other hook failed, as it would have without jobguard. */
export type Verdict = "run" | "stop" | "failed";

export async function jobStarted(
  env: Env,
  hookFolder: string,
  onAuditMode: () => void,
  watchdog?: (ms: number) => void,
): Promise<Verdict> {
  const platform = new GitHub(env, join(hookFolder, "bin"));
  if (!(await guard(platform, env, interruptibleDeadline(DEFAULT_TIMEOUT, watchdog), onAuditMode)))
    return "stop";
  // The other hook had no time limit before jobguard came.
  watchdog?.(Infinity);
  return runNextHook("STARTED", env) ? "run" : "failed";
}
