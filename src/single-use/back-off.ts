import { rmSync, statSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { readIfThere } from "../system/files";
import { propertyOf } from "./service";
import { placesOf, type Setup } from "./setup";

// systemd before 254 cannot lengthen its pause between restarts, and no version can tell a start that took a job from
// one that failed. So each start counts as a failure until it has taken a job, or has listened for a minute.

const LONGEST_WAIT = 60;
const LONG_ENOUGH = 60_000;

export async function waitForTurn(setup: Setup, say: (text: string) => void): Promise<void> {
  const path = placesOf(setup).failures;
  const counted = Number(readIfThere(path)?.toString()) || 0;
  // systemd counts only its own restarts. An admin who starts the runner does not have to wait.
  const failures = counted > 0 && propertyOf(setup.unit, "NRestarts") !== "0" ? counted : 0;
  if (failures > 0) {
    const seconds = Math.min(2 ** (failures - 1), LONGEST_WAIT);
    say(`The last start took no job, so this one waits ${seconds} s.`);
    await sleep(seconds * 1000);
  }
  writeFileSync(path, String(failures + 1));
}

export function noteEnd(setup: Setup, tookJob: boolean): void {
  const path = placesOf(setup).failures;
  const started = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (tookJob || Date.now() - started > LONG_ENOUGH) rmSync(path, { force: true });
}
