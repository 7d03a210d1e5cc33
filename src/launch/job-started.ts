import { writeSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf } from "../base/fault";
import { SIGNALS } from "../base/interrupts";
import { log } from "../github/commands";
import type { Verdict } from "../github/started";
import { stopJob } from "../github/stop";
import { dist, loadBundle } from "./bundle";

// Under job-started.sh the shell stops the job, since the Worker answers the shell and not its child. No
// verdict is 0 there: an empty or cut-off script also exits with 0.
const WRAPPED = process.argv.includes("--wrapped");
const STATUS: Record<Verdict, number> = WRAPPED
  ? { run: 70, stop: 71, failed: 72 }
  : { run: 0, stop: 1, failed: 1 };

let auditOnly = false;

function onAuditMode(): void {
  auditOnly = true;
  if (WRAPPED) process.kill(process.ppid, "SIGUSR1");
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
    return await loadBundle().jobStarted(process.env, dirname(dist), onAuditMode, tellWatchdog);
  } catch (error) {
    log(auditOnly ? "warning" : "error", [
      `jobguard could not judge this job: ${causeOf(error)}. Its bundle may be missing or corrupt: install it again.`,
    ]);
    return auditOnly ? "run" : "stop";
  }
}

async function main(): Promise<void> {
  const verdict = await judge().catch((): Verdict => (auditOnly ? "run" : "stop"));
  if (verdict === "stop" && !WRAPPED) await stopJob();
  process.exit(STATUS[verdict]);
}

// From here on no signal ends the process before it has stopped the job.
for (const signal of SIGNALS) process.on(signal, () => undefined);
process.exitCode = 1;
void main();
