import { closeSync, constants, openSync, readFileSync, statSync, writeSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { errorCode } from "../base/fault";
import { log } from "./commands";
import { workerToStop } from "./worker";
import { CANCELLED, SHUTTING_DOWN, WorkerLog } from "./worker-log";

// hook/job-started.sh does the same in shell, for when Node cannot. Keep the two alike.

/** What the Listener sends when the runner shuts down: a message of type 3, with a body of no bytes. */
const SHUTDOWN_MESSAGE = Buffer.from([3, 0, 0, 0, 0, 0, 0, 0]);
const PIPE_WAIT = 1000;
/** After SIGTERM the Worker has 40 steps of 50 ms to heed it. Its log is read at every fifth step. */
const STEP = 50;
const STEPS = 40;
const STEPS_PER_LOG_READ = 5;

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

/** The Worker is started as `Runner.Worker spawnclient IN OUT`, and reads the Listener's messages from IN. */
function sendShutdown(worker: number): boolean {
  try {
    const [, command, input = ""] = readFileSync(`/proc/${worker}/cmdline`, "utf8").split("\0");
    const pipe = `/proc/${worker}/fd/${input}`;
    if (command !== "spawnclient" || !/^\d+$/.test(input) || !statSync(pipe).isFIFO()) return false;
    const fd = openSync(pipe, constants.O_WRONLY | constants.O_NONBLOCK);
    writeSync(fd, SHUTDOWN_MESSAGE);
    closeSync(fd);
    return true;
  } catch {
    return false;
  }
}

/**
 * A hook that only fails lets `always()`, `pre` and `post` steps run. A Worker that shuts down lets none, and
 * shows that it does by a SIGINT to its child.
 */
export async function stopJob(): Promise<void> {
  const worker = workerToStop();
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
  const interrupted = new Promise<boolean>((resolve) => process.once("SIGINT", () => resolve(true)));
  const heededWithin = (ms: number): Promise<boolean> => Promise.race([interrupted, setTimeout(ms, false)]);
  // The Worker logs the shutdown message as it does a cancellation, so this is asked first.
  const workerLog = WorkerLog.of(worker);
  const wasCancelled = workerLog?.says(CANCELLED) === true;

  // The Worker answers with a SIGINT to its own child, so only that child sends the message. A SIGTERM on top of
  // the message would cost the job its log.
  if (worker === process.ppid && sendShutdown(worker) && (await heededWithin(PIPE_WAIT))) return;

  // On Windows, and on .NET 10, this ends the process at once.
  if (!signal(worker, "SIGTERM")) return;
  for (let step = 1; step <= STEPS; step++) {
    // No SIGINT comes in a cancelled run, or to a hook that another hook started. The Worker's log tells instead.
    const logged = step % STEPS_PER_LOG_READ === 0 && (wasCancelled || workerLog?.says(SHUTTING_DOWN));
    if ((await heededWithin(STEP)) || logged || !signal(worker, 0)) return;
  }
  signal(worker, "SIGKILL");
}
