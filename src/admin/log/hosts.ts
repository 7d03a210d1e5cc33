import { count } from "../../base/text";
import { filesPartOf } from "../../policy/digest";
import type { AuditLine } from "../../report/audit-reader";
import { DAY, Health } from "./health";
import { column, outcomeOf } from "./line";

/** Each autoscaled machine has a new name. Past this many hosts, a third of them are forgotten. */
const MOST_HOSTS = 15_000;

export interface Failing {
  since: string;
  /** The time, the code and the reason of the latest fault. */
  last: string;
  code: string;
  reason: string;
}

/** The runners of one pool on one host, as their last job found them. */
export interface HostRow {
  host: string;
  pool: string | null;
  runner: string | null;
  jobguard: string | null;
  /** The digest's part for the files. */
  policy: string | null;
  last_job: string;
  jobs: number;
  refusals: number;
  faults: number;
  failing: Failing | null;
}

export interface Fleet {
  /** The failing ones first, and otherwise by pool and name. */
  hosts: HostRow[];
  /** False if there were too many to keep. */
  complete: boolean;
}

interface Seen extends Omit<HostRow, "last_job" | "failing"> {
  last: number;
  health: Health;
}

const iso = (time: number): string => new Date(time).toISOString();
const textOrNull = (value: unknown): string | null => (typeof value === "string" && column(value)) || null;

function rowOf({ host, pool, runner, jobguard, policy, last, health, ...counts }: Seen): HostRow {
  const { failure } = health;
  const failing = failure ? { ...failure, since: iso(failure.since), last: iso(failure.last) } : null;
  return {
    host,
    pool,
    runner,
    jobguard,
    policy: policy && filesPartOf(policy),
    last_job: iso(last),
    ...counts,
    failing,
  };
}

const spanOf = ({ since, last }: Failing): number => Date.parse(last) - Date.parse(since);
const byFailure = (a: HostRow, b: HostRow): number =>
  (b.failing ? spanOf(b.failing) : -1) - (a.failing ? spanOf(a.failing) : -1);

/** For a list that has no room for all: the longest failure first, and then the latest job. */
export const byUrgency = (a: HostRow, b: HostRow): number =>
  byFailure(a, b) || Number(a.last_job < b.last_job) - Number(a.last_job > b.last_job);

/** Takes lines in any order. */
export class Hosts {
  private readonly seen = new Map<string, Seen>();
  private complete = true;

  /** A line that does not count still tells what the host runs, and whether it fails. */
  add(line: AuditLine, counts: boolean): void {
    const time = Date.parse(line.time) || 0;
    const host = this.find(textOrNull(line.host) ?? "unknown", textOrNull(line.pool));
    host.health.add(line, time);
    if (time >= host.last) {
      host.last = time;
      host.runner = textOrNull(line.job.runner);
      host.jobguard = textOrNull(line.jobguard);
      host.policy = textOrNull(line.policy);
    }
    if (!counts) return;
    const outcome = outcomeOf(line);
    host.jobs++;
    if (outcome === "fault") host.faults++;
    else if (outcome !== "allow") host.refusals++;
  }

  fleet(): Fleet {
    const all = [...this.seen.values()];
    const lastInPool = new Map<string, number>();
    for (const { host, pool, last } of all)
      if (pool) lastInPool.set(host, Math.max(lastInPool.get(host) ?? 0, last));
    // A broken policy may name no pool. Such a failure is over once the host has a job in one.
    const isOver = ({ host, pool, last, health }: Seen): boolean =>
      !pool && health.failure?.code === "policy" && last < (lastInPool.get(host) ?? 0);
    const byName = new Intl.Collator("en", { numeric: true }).compare;
    const hosts = all
      .filter(({ jobs }) => jobs > 0)
      .map((seen) => (isOver(seen) ? { ...rowOf(seen), failing: null } : rowOf(seen)))
      .sort((a, b) => byFailure(a, b) || byName(a.pool ?? "", b.pool ?? "") || byName(a.host, b.host));
    return { hosts, complete: this.complete };
  }

  private find(host: string, pool: string | null): Seen {
    const key = `${host}\0${pool ?? ""}`;
    let seen = this.seen.get(key);
    if (seen) return seen;
    if (this.seen.size >= MOST_HOSTS) this.forget();
    seen = {
      ...{ host, pool, runner: null, jobguard: null, policy: null },
      ...{ last: -Infinity, health: new Health(), jobs: 0, refusals: 0, faults: 0 },
    };
    this.seen.set(key, seen);
    return seen;
  }

  /** A machine that is thrown away writes one line, or two. Those go first, the sound before the failing, and the oldest first. */
  private forget(): void {
    const ranked = [...this.seen].map(([key, { jobs, health, last }]) => ({
      key,
      last,
      worth: (jobs > 2 ? 2 : 0) + (health.failure ? 1 : 0),
    }));
    ranked.sort((a, b) => a.worth - b.worth || a.last - b.last);
    for (const { key } of ranked.slice(0, MOST_HOSTS / 3)) this.seen.delete(key);
    this.complete = false;
  }
}

export const showTime = (time: string): string => time.slice(0, 16).replace("T", " ");

/** From the first fault to the latest, and so not up to now: the host may be gone. */
export function lengthOf(failing: Failing): string {
  const span = spanOf(failing);
  if (span === 0) return "once";
  if (span >= 2 * DAY) return `for ${count(Math.floor(span / DAY), "day")}`;
  const minutes = Math.ceil(span / 60_000);
  return `for ${minutes >= 120 ? count(Math.floor(minutes / 60), "hour") : count(minutes, "minute")}`;
}

export const showFailing = (failing: Failing): string =>
  `${lengthOf(failing)}, last at ${showTime(failing.last)}`;

export function hostsHeadline({ hosts, complete }: Fleet): string {
  const failing = hosts.filter((host) => host.failing).length;
  const rest = complete
    ? ""
    : " There were too many to keep, so some hosts and some of their jobs are left out. Use --since or --host.";
  return `${count(hosts.length, "host")}, ${failing} failing.${rest}`;
}
