import type { AuditLine } from "../../report/audit-reader";
import { column, isFault } from "./line";

// A host fails until a later job gets past the step at which the fault came. So a job without secrets does not mend a
// failed login. Lines can come in any order.

/** How far a job came. */
const [JUDGED, ADMITTED, LOGGED_IN] = [0, 1, 2];

/** These say more of one job, or of its secrets, than of the host. */
const OF_THE_JOB = /^(?:secret.*|job|limit|signal)$/;
const OF_A_SERVER = /^(?:login|key|network|store|approval|deadline|policy)$/;

/** The step that a later job must pass to show that this fault is over. Nothing if it is not the host's. */
function stepOfFault({ code = "internal", rule, job }: AuditLine): number | undefined {
  // Before there is a rule, such a code comes from the policy or its includes, which other origins may lack by design.
  const stopsEveryJob = rule === undefined && job.origin === "internal" && code !== "signal";
  if (OF_THE_JOB.test(code) && !stopsEveryJob) return undefined;
  return rule === undefined ? JUDGED : OF_A_SERVER.test(code) ? LOGGED_IN : ADMITTED;
}

function stepPassed({ verdict, secrets, timings, approval }: AuditLine): number {
  if (verdict !== "allow") return JUDGED;
  return secrets?.length || timings?.secrets !== undefined || approval ? LOGGED_IN : ADMITTED;
}

export const DAY = 86_400_000;
const MOST_DAYS = 32;

export interface Failure {
  since: number;
  last: number;
  code: string;
  reason: string;
}

/** The faults at one step. */
interface Streak {
  latest: Omit<Failure, "since">;
  /** The first fault of the first day and of the latest days. A success that is read late may fall between them. */
  starts: number[];
}

function withStart(starts: number[], time: number): number[] {
  const sameDay = starts.find((start) => Math.floor(start / DAY) === Math.floor(time / DAY));
  if (sameDay !== undefined && sameDay <= time) return starts;
  const sorted = [...starts.filter((start) => start !== sameDay), time].sort((a, b) => a - b);
  return sorted.length > MOST_DAYS ? sorted.toSpliced(1, 1) : sorted;
}

export class Health {
  /** For each step, when a job last passed it, and the faults since then. */
  private readonly passed = [0, 0, 0];
  private readonly streaks: (Streak | undefined)[] = [];

  add(line: AuditLine, time: number): void {
    if (!isFault(line)) return this.pass(stepPassed(line), time);
    // A job that has a rule shows that the policy could be read.
    if (line.rule !== undefined) this.pass(JUDGED, time);
    const step = stepOfFault(line);
    // The line that corrects an admission can have the same time as that.
    if (step === undefined || time < (this.passed[step] ?? 0)) return;
    const { latest, starts = [] } = this.streaks[step] ?? {};
    this.streaks[step] = {
      latest:
        latest && latest.last > time
          ? latest
          : { last: time, code: column(line.code), reason: column(line.reason) },
      starts: withStart(starts, time),
    };
  }

  private pass(furthest: number, time: number): void {
    for (let step = JUDGED; step <= furthest; step++) {
      this.passed[step] = Math.max(this.passed[step] ?? 0, time);
      const streak = this.streaks[step];
      if (streak && streak.latest.last < time) this.streaks[step] = undefined;
      else if (streak) streak.starts = streak.starts.filter((start) => start >= time);
    }
  }

  /** The one that began first. */
  get failure(): Failure | undefined {
    return this.streaks
      .flatMap((streak) =>
        streak ? { since: streak.starts[0] ?? streak.latest.last, ...streak.latest } : [],
      )
      .sort((a, b) => a.since - b.since)[0];
  }
}
