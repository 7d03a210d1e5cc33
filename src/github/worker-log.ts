import { closeSync, fstatSync, openSync, readdirSync, readlinkSync, readSync } from "node:fs";
import { Fault } from "../base/fault";
import { readBytes } from "../base/files";
import { LIMITS } from "../base/limits";
import { findWorker, runTool } from "./worker";

// A job's author can forge these lines before the hook starts, and can mask them. So neither may ever let a step run.
export const CANCELLED = /^\[[^\]\n]+ Worker\] Cancellation\/Shutdown message received\./gm;
export const SHUTTING_DOWN = /^\[[^\]\n]+ HostContext\] Runner will be shutdown /gm;

/** Such as `/opt/runner/_diag/Worker_20270104-100000-utc.log`. `_diag` can be a link to a folder of any name. */
const LOG_NAME = /\/Worker_[^/]*\.log$/;
const TAIL = 1024 * 1024;

function openLogs(pid: number): string[] {
  if (process.platform === "darwin") {
    // Without -nP, lsof looks up the name of every host that the Worker is connected to.
    const names = runTool("/usr/sbin/lsof", "-nP", "-p", String(pid), "-Fn").split("\n");
    return names.filter((line) => line.startsWith("n") && LOG_NAME.test(line)).map((line) => line.slice(1));
  }
  // Through /proc the file is the one that the Worker holds, even if its name has been given to another.
  return readdirSync(`/proc/${pid}/fd`)
    .map((fd) => `/proc/${pid}/fd/${fd}`)
    .filter((link) => {
      try {
        return LOG_NAME.test(readlinkSync(link));
      } catch {
        return false;
      }
    });
}

/** The log that the Worker has open. An earlier job can plant a file in `_diag`, so no other is trusted. */
export class WorkerLog {
  private constructor(private readonly pid: number) {}

  static of(pid: number | undefined): WorkerLog | undefined {
    return pid === undefined || process.platform === "win32" ? undefined : new WorkerLog(pid);
  }

  /** On Windows the log cannot be read, so the slow search for the Worker is spared. */
  static ofAncestor(): WorkerLog | undefined {
    return process.platform === "win32" ? undefined : WorkerLog.of(findWorker());
  }

  /** Empty if there is not exactly one log. */
  text(): string {
    try {
      const [path, ...others] = openLogs(this.pid);
      return path && others.length === 0
        ? readBytes(path, "the Worker's log", "job", LIMITS.jobBytes).toString()
        : "";
    } catch (error) {
      if (error instanceof Fault && error.code === "limit") throw error;
      return "";
    }
  }

  /** A log that is too large to read has rolled over, and holds no job message. */
  mentionsContainer(): boolean {
    try {
      return this.text().includes('\n  "jobContainer": ');
    } catch {
      return false;
    }
  }

  says(line: RegExp): boolean {
    return this.count(line) > 0;
  }

  /** Gives a function that says whether the line has been logged since. */
  watch(line: RegExp): () => boolean {
    const before = this.count(line);
    return () => this.count(line) > before;
  }

  /** How often the end of the log has the line. The file is looked up anew each time, since it rolls over. */
  private count(line: RegExp): number {
    try {
      const tails = openLogs(this.pid).map((path) => {
        const fd = openSync(path, "r");
        const tail = Buffer.alloc(TAIL);
        const length = readSync(fd, tail, 0, TAIL, Math.max(0, fstatSync(fd).size - TAIL));
        closeSync(fd);
        return tail.toString("utf8", 0, length);
      });
      return tails.join("\n").match(line)?.length ?? 0;
    } catch {
      return 0;
    }
  }
}
