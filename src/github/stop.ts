import { setTimeout } from "node:timers/promises";
import { errorCode } from "../fault";
import { log } from "./commands";
import { findWorker } from "./worker";
import { CANCELLED, SHUTTING_DOWN, WorkerLog } from "./worker-log";

// hook/job-started.sh does the same in shell, for when Node cannot. Keep the two alike.

const STEP = 50;
const STEPS = 40;

/** Whether the process was there to be signalled. */
function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, name);
  } catch (error) {
    if (errorCode(error) !== "ESRCH")
      tell("error", "jobguard may not signal the runner's Worker, so later steps could not be stopped.");
    return false;
  }
}

function tell(level: "info" | "error", text: string): void {
  try {
    log(level, [text]);
  } catch {
    // A closed log must not keep the job from being stopped.
  }
}

/** A hook that only fails lets `always()`, `pre` and `post` steps run. SIGTERM to the Worker lets none. */
export async function stopJob(): Promise<void> {
  const worker = findWorker();
  if (worker === undefined) {
    tell(
      "error",
      "jobguard found no Runner.Worker among its ancestors, so later steps could not be stopped.",
    );
    return;
  }
  tell(
    "info",
    "jobguard is stopping the job. The runner's errors about a shutdown signal and a cancelled operation are expected.",
  );
  let heeded = false;
  const interrupted = new Promise<void>((resolve) => process.once("SIGINT", () => resolve())).then(
    () => (heeded = true),
  );
  // On Windows any signal ends the process at once.
  if (!signal(worker, "SIGTERM")) return;
  const workerLog = WorkerLog.of(worker);
  for (let step = 1; step <= STEPS; step++) {
    // No SIGINT comes in a cancelled run, or to a hook that another hook started. The Worker's log tells instead.
    const logged = step % 5 === 0 && (workerLog?.says(SHUTTING_DOWN) || workerLog?.says(CANCELLED));
    await Promise.race([interrupted, setTimeout(STEP)]);
    if (heeded || logged || !signal(worker, 0)) return;
  }
  signal(worker, "SIGKILL");
}
