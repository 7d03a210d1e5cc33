import { readFileSync } from "node:fs";
import { join, win32 } from "node:path";

export interface ProcessInfo {
  parent: number;
  names: string[];
}

export type Lookup = (pid: number) => ProcessInfo | undefined;

/** `/proc/PID/stat`: `42 (Runner.Worker) S 7 ...`. A name can hold spaces and parentheses, so the last `)` ends it. */
const STAT_NAME_AND_PARENT = /^\d+ \((.*)\) \S (\d+)/s;
/** What `ps` prints: `  7 /opt/runner/bin/Runner.Worker`. */
const PS_PARENT_AND_NAME = /^\s*(\d+)\s+(.*)/;
/** `PID PARENT STARTED NAME`, as in `42 7 639000 Runner.Worker.exe`. The start can be empty. */
const TABLE_ROW = /^(\d+) (\d+) (\d*) (.*?)\r?$/gm;
/** `Runner.Worker` or `C:\runner\bin\Runner.Worker.exe`, but not `MyRunner.Worker`. */
const WORKER_PROGRAM = /(?:^|[\\/])Runner\.Worker(?:\.exe)?$/;
const MOST_ANCESTORS = 64;

/** Programs are named by absolute path: the working directory is the job's, and Windows searches it. */
export function runTool(program: string, ...words: string[]): string {
  const { execFileSync } = process.getBuiltinModule("node:child_process");
  return execFileSync(program, words, {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "ignore"],
    timeout: 10_000,
  });
}

export const windowsPowerShell = (): string =>
  join(process.env.SystemRoot ?? "C:\\Windows", "System32/WindowsPowerShell/v1.0/powershell.exe");

export const byProc: Lookup = (pid) => {
  const [, name = "", parent] = STAT_NAME_AND_PARENT.exec(readFileSync(`/proc/${pid}/stat`, "utf8")) ?? [];
  return {
    parent: Number(parent),
    names: [name, readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0")[0] ?? ""],
  };
};

export const byPs: Lookup = (pid) => {
  const [, parent, name = ""] =
    PS_PARENT_AND_NAME.exec(runTool("/bin/ps", "-o", "ppid=", "-o", "comm=", "-p", String(pid))) ?? [];
  return { parent: Number(parent), names: [name.trim()] };
};

/** Takes lines of `PID PARENT STARTED NAME`. Windows reuses ids, so a "parent" younger than its child is none. */
export function byTable(table: string): Lookup {
  const rows = new Map([...table.matchAll(TABLE_ROW)].map(([, pid, ...row]) => [Number(pid), row]));
  return (pid) => {
    const [parent = "", started = "", name] = rows.get(pid) ?? [];
    const reused = Number(rows.get(Number(parent))?.[1]) > Number(started);
    return name === undefined ? undefined : { parent: reused ? 0 : Number(parent), names: [name] };
  };
}

function lookupHere(): Lookup {
  if (process.platform !== "win32") return process.platform === "linux" ? byProc : byPs;

  const list =
    "Get-CimInstance Win32_Process | % { '{0} {1} {2} {3}' -f $_.ProcessId, $_.ParentProcessId, $_.CreationDate.Ticks, $_.Name }";
  return byTable(runTool(windowsPowerShell(), "-NoProfile", "-NonInteractive", "-Command", list));
}

/** The nearest ancestor named Runner.Worker. Runners share hosts, so a search by name could hit another job. */
export function findWorker(start = process.ppid, given?: Lookup): number | undefined {
  try {
    const lookup = given ?? lookupHere();
    for (let pid = start, depth = 0; pid > 0 && depth < MOST_ANCESTORS; depth++) {
      const info = lookup(pid);
      if (info?.names.some((name) => WORKER_PROGRAM.test(name))) return pid;
      pid = info?.parent ?? 0;
    }
  } catch {
    // An ancestor that is gone, or hidden from this user, ends the search.
  }
  return undefined;
}

/** The runner starts the script that its variable names as its own child, with no shell in between. */
export function isStartedByRunner(script: string | undefined, hook: string | undefined): boolean {
  const plain = (path: string): string => win32.normalize(path).toLowerCase();
  return script !== undefined && hook !== undefined && plain(script) === plain(hook);
}

/** On Windows the list of processes comes from PowerShell, which can fail or be slow. The parent needs no list. */
export function workerToStop(): number | undefined {
  const isParent =
    process.platform === "win32" &&
    isStartedByRunner(process.argv[1], process.env.ACTIONS_RUNNER_HOOK_JOB_STARTED);
  return isParent ? process.ppid : findWorker();
}
