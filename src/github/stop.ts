import { closeSync, constants, openSync, readFileSync, statSync, writeSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { log } from "./commands";
import { workerToStop } from "./worker";
import { CANCELLED, SHUTTING_DOWN, WorkerLog } from "./worker-log";

// hook/job-started.sh does the same in shell, for when Node cannot. Keep the two alike.

/** What the Listener sends when the runner shuts down: a message of type 3, with a body of no bytes. */
const SHUTDOWN_MESSAGE = Buffer.from([3, 0, 0, 0, 0, 0, 0, 0]);
/** With one core or under load, the Worker takes seconds to answer. No step runs while the hook waits. */
const PIPE_WAIT = 10_000;
const SIGTERM_WAIT = 5000;
const STEP = 50;
const STEPS_PER_LOG_READ = 5;

/** Whether the process was there to be signalled. */
export function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, name);
  } catch {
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

/** Each open stream blocks one of the Worker's threads, and on a small host it then has none to read the message. */
function closeStreams(): void {
  try {
    for (const fd of [1, 2]) {
      closeSync(fd);
      openSync("/dev/null", "w");
    }
  } catch {
    // The Worker then only takes longer.
  }
}

/**
 * A hook that only fails lets `always()`, `pre` and `post` steps run. A Worker that shuts down lets none, and
 * shows that it does by a SIGINT to its child. `wasInterrupted` says that a SIGINT has come already.
 */
export async function stopJob(
  wasInterrupted: boolean,
  worker = workerToStop(),
  sigtermWait = SIGTERM_WAIT,
): Promise<void> {
  if (worker === undefined || !signal(worker, 0)) {
    const cause =
      worker === undefined
        ? "found no Runner.Worker among its ancestors"
        : "may not signal the runner's Worker";
    tell("error", `jobguard ${cause}, so later steps could not be stopped.`);
    return;
  }
  tell(
    "info",
    "jobguard is stopping the job. The runner's errors about a shutdown signal and a cancelled operation are expected.",
  );
  const workerLog = WorkerLog.of(worker);
  // The Worker is shutting down already, and sends no second SIGINT.
  if (wasInterrupted && workerLog?.says(SHUTTING_DOWN)) return;
  const loggedShutdown = workerLog?.watch(SHUTTING_DOWN) ?? ((): boolean => false);

  const interrupted = new Promise<boolean>((resolve) => process.once("SIGINT", () => resolve(true)));
  const heededWithin = async (ms: number, logged?: () => boolean): Promise<boolean> => {
    for (let step = 1; step * STEP <= ms; step++) {
      const isLogged = step % STEPS_PER_LOG_READ === 0 && logged?.();
      if ((await Promise.race([interrupted, setTimeout(STEP, false)])) || isLogged || !signal(worker, 0))
        return true;
    }
    return false;
  };

  // Only the Worker's child gets the answer, and in a cancelled run the Worker reads no more messages.
  if (worker === process.ppid && !workerLog?.says(CANCELLED) && sendShutdown(worker)) {
    closeStreams();
    // A SIGTERM on top of a message that is heeded would cost the job its log.
    if ((await heededWithin(PIPE_WAIT)) || loggedShutdown()) return;
  }

  // On Windows, and on .NET 10, this ends the process at once.
  signal(worker, "SIGTERM");
  // No SIGINT comes in a cancelled run, or to a hook that another hook started. The Worker's log tells instead.
  if (!(await heededWithin(sigtermWait, loggedShutdown))) signal(worker, "SIGKILL");
}
