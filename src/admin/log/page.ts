import type { Fleet } from "./hosts";
import { escape, htmlTable, words } from "./html";
import { failingSection, hostsSection } from "./page-hosts";
import { headlineOf, tablesOf, type Summary, type Table } from "./summary";

// One page with no script and no outside file.

const OUTCOMES = {
  allow: "admitted",
  audited: "let through by audit mode",
  deny: "refused",
  fault: "had a fault",
};
const HOUR = 3_600_000;
const MOST_BARS = 72;

const STYLE = `
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif; --red: #b3261e; --amber: #8a5a00 }
@media (prefers-color-scheme: dark) { :root { --red: #ff8a80; --amber: #f0c060 } }
body { max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem }
h2 { margin: 2rem 0 .5rem; font-size: 1.15rem }
td span, li span, time { white-space: nowrap }
code { font: .9em ui-monospace, monospace }
.wide, .failing li { overflow-x: auto }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: baseline; padding: .3rem .8rem .3rem 0; border-bottom: 1px solid #8884 }
th { white-space: nowrap }
table:not(.hosts) { width: auto; min-width: min(100%, 32rem) }
.number { text-align: right; width: 3rem; font-variant-numeric: tabular-nums }
.bad { color: var(--red); font-weight: 600 }
.odd { color: var(--amber); font-weight: 600 }
.quiet { opacity: .75 }
.failing { list-style: none; margin: 0; padding: 0 }
.failing li { margin: .5rem 0; padding: .5rem .8rem; border-left: 4px solid var(--red); background: #d0302014 }
.failing p { margin: 0 }
.chart { display: flex; gap: min(2px, .2vw); height: 11rem; border-bottom: 1px solid #888 }
.chart > div { flex: 1; display: flex; flex-direction: column }
.chart > div > :first-child { margin-top: auto }
.axis { display: flex; justify-content: space-between; margin: .2rem 0 }
.legend > span { display: inline-block; margin-right: 1em }
.key { display: inline-block; width: .8em; height: .8em; margin-right: .3em }
.allow { background: #5b9bd5 } .audited { background: #e0a526 } .deny { background: #6b7280 } .fault { background: #e0301e }
@media (max-width: 70rem) {
  .stacks, .stacks tbody { display: block }
  .stacks tr { display: flex; flex-wrap: wrap; gap: 0 1rem; padding: .4rem 0; border-bottom: 1px solid #8884 }
  .stacks tr:first-child, .stacks td:empty { display: none }
  .stacks td { width: auto; padding: 0; border: 0 }
  .stacks td::before { content: attr(data-head) " "; opacity: .65 }
  .hosts td:first-child { width: 100%; font-weight: 600 }
  .hosts td:first-child::before { content: none }
}`;

function chart({ hours }: Summary): string {
  const rows = hours.rows().flatMap(({ columns: [hour, outcome = ""], count }) => {
    const time = Date.parse(`${hour}:00Z`);
    return Number.isNaN(time) ? [] : { time, outcome, count };
  });
  if (rows.length === 0) return "<p>None.</p>";
  const [first, last] = [
    rows.reduce((least, { time }) => Math.min(least, time), Infinity),
    rows.reduce((most, { time }) => Math.max(most, time), 0),
  ];
  const days = Math.ceil((last - first) / (24 * HOUR) / MOST_BARS);
  const width = last - first < MOST_BARS * HOUR ? HOUR : days * 24 * HOUR;
  const start = Math.floor(first / width) * width;
  const bars = Array.from({ length: Math.floor((last - start) / width) + 1 }, (): Record<string, number> => ({
    allow: 0,
    audited: 0,
    deny: 0,
    fault: 0,
  }));
  for (const { time, outcome, count } of rows) {
    const bar = bars[Math.floor((time - start) / width)] ?? {};
    bar[outcome] = (bar[outcome] ?? 0) + count;
  }
  const tallest = Math.max(...bars.map((bar) => Object.values(bar).reduce((sum, count) => sum + count)));
  const when = (index: number): string =>
    new Date(start + index * width)
      .toISOString()
      .slice(0, width === HOUR ? 16 : 10)
      .replace("T", " ");
  const columns = bars.map((bar, index) => {
    const title = `${when(index)}: ${Object.entries(OUTCOMES)
      .map(([outcome, name]) => `${bar[outcome]} ${name}`)
      .join(", ")}`;
    const parts = Object.keys(OUTCOMES).map(
      (outcome) =>
        `<div class="${outcome}" style="height:${((100 * (bar[outcome] ?? 0)) / tallest).toFixed(2)}%"></div>`,
    );
    return `<div title="${title}">${parts.join("")}</div>`;
  });
  const period = width === HOUR ? "an hour" : days > 1 ? `${days} days` : "a day";
  return `<p class="legend">${Object.entries(OUTCOMES)
    .map(([outcome, name]) => `<span><span class="key ${outcome}"></span>${name}</span>`)
    .join("")}</p>
<div class="chart" role="img" aria-label="Jobs by verdict over time">${columns.join("")}</div>
<p class="axis quiet"><time>${when(0)}</time><time>${when(bars.length - 1)}</time></p>
<p class="quiet">A bar is ${period}. The tallest is ${tallest}.</p>`;
}

function table({ title, head, rows }: Table): string {
  const cells = rows.map((row) => row.map((cell) => (typeof cell === "number" ? cell : words(cell))));
  // On a narrow screen, only a table of numbers has room for its columns.
  const isText = rows[0]?.filter((cell) => typeof cell === "string").length !== 1;
  return `<h2>${escape(title)}</h2>${htmlTable(head, cells, isText ? "stacks" : "")}`;
}

export function pageOf(summary: Summary, fleet: Fleet): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>jobguard's audit log</title>
<style>${STYLE}</style>
<h1>jobguard's audit log</h1>
<p>${escape(headlineOf(summary))} Times are in UTC.</p>
${failingSection(fleet)}
<h2>Verdicts over time</h2>
${chart(summary)}
${hostsSection(fleet)}
${tablesOf(summary, 25).map(table).join("\n")}
</html>
`;
}
