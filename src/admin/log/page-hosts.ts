import { count } from "../../base/text";
import { DAY } from "./health";
import { byUrgency, hostsHeadline, lengthOf, showTime, type Fleet, type HostRow } from "./hosts";
import { escape, htmlTable, words } from "./html";

const MOST_FAILING = 10;
const MOST_HOSTS = 200;

const time = (iso: string): string => `<time>${showTime(iso)}</time>`;
const more = (left: number): string =>
  left > 0 ? `<p class="quiet">And ${left} more, which <code>jobguard log --hosts</code> lists.</p>` : "";

/** It leads the page: first the hosts that still fail at the log's end, and of those the one that has failed for longest. */
export function failingSection({ hosts }: Fleet): string {
  const end = hosts.reduce((latest, { last_job }) => Math.max(latest, Date.parse(last_job)), 0);
  const isQuiet = ({ last_job }: HostRow): boolean => end - Date.parse(last_job) > DAY;
  // A machine that is thrown away after its job never gets past its fault.
  const isGone = (host: HostRow): boolean => host.failing !== null && host.jobs <= 2 && isQuiet(host);
  const gone = hosts.filter(isGone).length;
  const earlier =
    gone > 0
      ? `<p class="quiet">${count(gone, "machine")} with only a job or two failed earlier than the log's last day.</p>`
      : "";
  const ranked = hosts
    .filter((host) => !isGone(host))
    .sort((a, b) => Number(isQuiet(a)) - Number(isQuiet(b)) || byUrgency(a, b));
  const items = ranked.flatMap(({ host, pool, failing }) => {
    if (!failing) return [];
    const { since, last, code, reason } = failing;
    const period = since === last ? `at ${time(last)}` : `from ${time(since)} to ${time(last)}`;
    return `<li><p class="bad">${words(host)} has failed ${lengthOf(failing)}</p><p>${words(`${code}: ${reason}`)}</p>
<p class="quiet">${pool ? `In the pool ${words(pool)}, ${period}` : period}</p></li>`;
  });
  if (items.length === 0) return hosts.length > 0 ? `<p>No host is failing.</p>${earlier}` : "";
  return `<h2>${count(items.length, "host")} ${items.length === 1 ? "is" : "are"} failing</h2>
<ul class="failing">${items.slice(0, MOST_FAILING).join("\n")}</ul>${more(items.length - MOST_FAILING)}${earlier}`;
}

/** Tells whether another value of the field is commoner in the host's pool. */
function oddness(hosts: HostRow[], field: "jobguard" | "policy"): (host: HostRow) => boolean {
  const keyOf = (host: HostRow): string => JSON.stringify([host.pool, host[field]]);
  const [counts, most] = [new Map<string, number>(), new Map<string | null, number>()];
  for (const host of hosts) {
    const seen = (counts.get(keyOf(host)) ?? 0) + 1;
    counts.set(keyOf(host), seen);
    most.set(host.pool, Math.max(most.get(host.pool) ?? 0, seen));
  }
  return (host) => counts.get(keyOf(host)) !== most.get(host.pool);
}

export function hostsSection(fleet: Fleet): string {
  const { hosts } = fleet;
  const isOdd = { jobguard: oddness(hosts, "jobguard"), policy: oddness(hosts, "policy") };
  const value = (host: HostRow, field: keyof typeof isOdd): string => {
    const text = `<code>${words(host[field] ?? "unknown")}</code>`;
    return isOdd[field](host) ? `<span class="odd">${text}&nbsp;≠</span>` : text;
  };
  const shown = new Set(hosts.toSorted(byUrgency).slice(0, MOST_HOSTS));
  const rows = hosts
    .filter((host) => shown.has(host))
    .map((host) => {
      const marked = (html: string | number): string | number =>
        host.failing ? `<b class="bad">${html}</b>` : html;
      return [
        ...[marked(words(host.host)), words(host.pool ?? ""), value(host, "jobguard"), value(host, "policy")],
        ...[time(host.last_job), host.jobs, host.refusals, marked(host.faults)],
      ];
    });
  const head = ["host", "pool", "jobguard", "policy", "last job", "jobs", "refused", "faults"];
  const hasOdd = [...shown].some((host) => isOdd.jobguard(host) || isOdd.policy(host));
  const key = hasOdd ? ' <span class="odd">≠</span> marks what differs from the commonest in its pool.' : "";
  return `<h2>Hosts</h2><p>${escape(hostsHeadline(fleet))}${key}</p>
${htmlTable(head, rows, "stacks hosts", ["faults"])}${more(hosts.length - shown.size)}`;
}
