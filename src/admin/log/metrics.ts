import { inert } from "../../base/text";
import type { Summary, Tally } from "./summary";

const label = (name: string, value: string): string =>
  `${name}="${inert(value.replace(/\p{Cc}/gu, " ")).replace(/[\\"]/g, "\\$&")}"`;

/** These are gauges, since a count falls when an old log is deleted. */
function gauge(name: string, help: string, labels: string[], tally: Tally): string[] {
  const series = new Map<string, number>();
  for (const { columns, count } of tally.rows()) {
    const key = labels.map((each, index) => label(each, columns[index] ?? "")).join(",");
    series.set(key, (series.get(key) ?? 0) + count);
  }
  return [
    `# HELP ${name} ${help}`,
    `# TYPE ${name} gauge`,
    ...[...series].map(([key, count]) => `${name}{${key}} ${count}`),
  ];
}

/** Prometheus's text format. */
export function metricsOf(summary: Summary): string {
  const times = summary
    .timings()
    .flatMap(({ step, jobs, sum, median, p95 }) => [
      `jobguard_step_seconds{${label("step", step)},quantile="0.5"} ${median / 1000}`,
      `jobguard_step_seconds{${label("step", step)},quantile="0.95"} ${p95 / 1000}`,
      `jobguard_step_seconds_sum{${label("step", step)}} ${sum / 1000}`,
      `jobguard_step_seconds_count{${label("step", step)}} ${jobs}`,
    ]);
  const lines = [
    ...gauge(
      "jobguard_jobs",
      "Jobs in the audit log.",
      ["pool", "mode", "verdict", "code"],
      summary.verdicts,
    ),
    ...gauge("jobguard_rule_jobs", "Jobs that a rule decided.", ["rule", "verdict"], summary.rules),
    ...gauge("jobguard_secret_jobs", "Jobs that were given a secret.", ["name", "store"], summary.secrets),
    ...["# HELP jobguard_step_seconds The hook's time.", "# TYPE jobguard_step_seconds summary", ...times],
    "# HELP jobguard_last_job_timestamp_seconds When the last job was judged.",
    "# TYPE jobguard_last_job_timestamp_seconds gauge",
    `jobguard_last_job_timestamp_seconds ${Date.parse(summary.last) / 1000 || 0}`,
  ];
  return `${lines.join("\n")}\n`;
}
