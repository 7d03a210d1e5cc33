import { existsSync, readFileSync } from "node:fs";
import type { Env } from "../base/files";

/** The attempt at a job that something belongs to. A runner that is killed never calls `cleanup` for it. */
export interface Holder {
  /** The attempt's JOB_RESPONSE_FILE. */
  file: string;
  /** The runner's process id, and its start, since ids are used again. Absent where there is no /proc. */
  runner?: [pid: number, started: string];
}

/** `/proc/PID/stat`: `42 (gitlab-runner) S 1 ...`. A zombie, whose state is `Z`, has ended and does not match. */
const LIVE_PROCESS = /^\d+ \((.*)\) ([^Z].*)/s;
/** Positions among the fields that follow the name. */
const [PARENT, START_TIME] = [1, 19];

function describe(pid: number): { name: string; parent: number; started: string } | undefined {
  try {
    const [, name = "", rest = ""] = LIVE_PROCESS.exec(readFileSync(`/proc/${pid}/stat`, "utf8")) ?? [];
    const fields = rest.split(" ");
    return rest ? { name, parent: Number(fields[PARENT]), started: fields[START_TIME] ?? "" } : undefined;
  } catch {
    return undefined;
  }
}

/** The runner is this process's parent, unless a script of the admin's stands between them. */
export function holderOf(env: Env): Holder {
  let pid = process.ppid;
  while (pid > 1 && !describe(pid)?.name.startsWith("gitlab-runner")) pid = describe(pid)?.parent ?? 0;
  const runner = describe(pid)?.name.startsWith("gitlab-runner") ? pid : process.ppid;
  const started = describe(runner)?.started;
  return { file: env.JOB_RESPONSE_FILE ?? "", runner: started ? [runner, started] : undefined };
}

export const isAbandoned = ({ file, runner }: Holder): boolean =>
  !existsSync(file) || (runner !== undefined && describe(runner[0])?.started !== runner[1]);
