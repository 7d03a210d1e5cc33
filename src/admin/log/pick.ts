import { Fault } from "../../base/fault";
import type { AuditLine, LogReader } from "../../report/audit-reader";
import { withRecent } from "./rotated";

/** The job on that line, or else the last. */
export async function pickLine(
  path: string,
  line: string | undefined,
  readLog: LogReader,
): Promise<AuditLine> {
  let picked: AuditLine | undefined;
  await readLog(path, (entry, number) => {
    if (!line || number === Number(line)) picked = entry;
  });
  if (!picked) throw new Fault("audit", `${path} has no job${line ? ` on line ${line}` : ""}`);
  return picked;
}

export interface RunFilter {
  run_id: string;
  run_attempt?: string;
  job?: string;
}

/** The latest line of each job of a run. The one to explain comes first: the last that was refused, or else the last. */
export async function pickRun(path: string, filter: RunFilter, readLog: LogReader): Promise<AuditLine[]> {
  const latest = new Map<unknown, AuditLine>();
  const fits = ({ job }: AuditLine): boolean =>
    (["run_id", "run_attempt", "job"] as const).every((fact) => !filter[fact] || job[fact] === filter[fact]);
  for (const log of withRecent([path])) {
    await readLog(log, (entry) => {
      if (!fits(entry)) return;
      // The legs of a matrix share a key, so within one attempt a refusal is not replaced.
      const before = latest.get(entry.job.job);
      if (before?.verdict === "deny" && before.job.run_attempt === entry.job.run_attempt) return;
      latest.delete(entry.job.job);
      latest.set(entry.job.job, entry);
    });
  }
  if (latest.size === 0) throw new Fault("audit", `${path} has no job of run ${filter.run_id}`);
  const isAllowed = ({ verdict }: AuditLine): number => Number(verdict === "allow");
  return [...latest.values()].reverse().sort((a, b) => isAllowed(a) - isAllowed(b));
}
