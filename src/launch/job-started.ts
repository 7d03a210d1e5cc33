import { writeSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf } from "../base/fault";
import { SIGNALS } from "../base/interrupts";
import { log } from "../github/commands";
import type { Wrapper } from "../github/next-hook";
import type { Verdict } from "../github/started";
import { signal, stopJob } from "../github/stop";
import { dist, loadBundle } from "./bundle";
import { restoreHeld } from "./held";

// An upgrade replaces this file before job-started.sh. So that script names by a flag each thing that it understands.

// Under job-started.sh the shell stops the job, since the Worker answers the shell and not its child. No
// verdict is 0 there: an empty or cut-off script also exits with 0.
const WRAPPED = process.argv.includes("--wrapped");
const STATUS: Record<Verdict, number> = WRAPPED
  ? { run: 70, stop: 71, failed: 72, next: 73 }
  : { run: 0, stop: 1, failed: 1, next: 1 };

const wordsAfter = (flag: string): string[] =>
  process.argv.includes(flag) ? process.argv.slice(process.argv.indexOf(flag) + 1) : [];

/** `--wrapper PID FOLDER`. The parent may be another process, since the `node` on PATH can be a version manager's. */
const [WRAPPER_PID, WORKSPACE] = wordsAfter("--wrapper");
/** `--worker PID`. Once the wrapper has died, the Worker is no ancestor any more. */
const [WORKER_PID] = wordsAfter("--worker");

/** A signal is with the wrapper once it is sent, whatever then becomes of this process. */
const tellWrapper = (name: NodeJS.Signals): void =>
  void process.kill(Number(WRAPPER_PID ?? process.ppid), name);

const wrapper: Wrapper | undefined = WORKSPACE
  ? { workspace: WORKSPACE, onNextHook: () => tellWrapper("SIGPROF") }
  : undefined;

function onAuditMode(): void {
  if (WRAPPED) tellWrapper("SIGUSR1");
}

/** The wrapper's watchdog reads from this descriptor how many seconds the guard has left. */
const WATCHDOG = process.argv.includes("--watched") ? 3 : undefined;

function tellWatchdog(ms: number): void {
  try {
    if (WATCHDOG) writeSync(WATCHDOG, ms === Infinity ? "off\n" : `${Math.ceil(ms / 1000)}\n`);
  } catch {
    // It has gone, and the guard's own timer still runs.
  }
}

async function judge(): Promise<Verdict> {
  try {
    // From here on the wrapper tries no other Node.
    if (wrapper) tellWrapper("SIGVTALRM");
    restoreHeld();
    return await loadBundle().jobStarted(process.env, dirname(dist), onAuditMode, tellWatchdog, wrapper);
  } catch (error) {
    log("error", [
      `jobguard could not judge this job: ${causeOf(error)}. Its bundle may be missing or corrupt: install it again.`,
    ]);
    return "stop";
  }
}

const WRAPPER_POLL = 200;
/** SIGKILL has to come within the Worker's five seconds. */
const ORPHANS_WAIT = 3000;
let stopping: Promise<void> | undefined;

/**
 * SIGKILL gives the wrapper no time to stop the job. But the Worker starts no step for five seconds while this process
 * holds the job's log open. The signal ends the guard's work, and has it revoke its tokens.
 */
function stopIfOrphaned(): void {
  if (stopping || !WORKER_PID || signal(Number(WRAPPER_PID), 0)) return;
  stopping = stopJob(false, Number(WORKER_PID), ORPHANS_WAIT);
  signal(process.pid, "SIGHUP");
}

async function main(): Promise<void> {
  let interrupted = false;
  process.on("SIGINT", () => (interrupted = true));
  setInterval(stopIfOrphaned, WRAPPER_POLL).unref();
  const verdict = await judge().catch((): Verdict => "stop");
  if (verdict === "stop" && !WRAPPED) await stopJob(interrupted);
  stopIfOrphaned();
  await stopping;
  process.exit(STATUS[verdict]);
}

// From here on no signal ends the process before it has stopped the job.
for (const name of SIGNALS) process.on(name, () => undefined);
process.exitCode = 1;
void main();
