import { inert } from "../../base/text";
import { headlineOf, tablesOf, type Summary, type Table } from "./summary";

// One page with no script and no outside file. A job's author chooses much of its text, so all of it is escaped.

const escape = (text: string | number): string =>
  inert(String(text)).replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);

const OUTCOMES = { allow: "admitted", audited: "let through by audit mode", deny: "refused" };
const HOUR = 3_600_000;
const MOST_BARS = 72;

const STYLE = `
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .5rem; font-size: 1.15rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem .8rem .3rem 0; border-bottom: 1px solid #8884 }
td { overflow-wrap: anywhere; min-width: 4rem }
.number { text-align: right; width: 4rem; font-variant-numeric: tabular-nums }
.chart { display: flex; gap: 2px; height: 11rem; border-bottom: 1px solid #888 }
.chart > div { flex: 1; display: flex; flex-direction: column-reverse }
.axis { display: flex; justify-content: space-between; margin: .2rem 0; opacity: .75 }
.key { display: inline-block; width: .8em; height: .8em; margin: 0 .3em 0 1em }
.key:first-child { margin-left: 0 }
.allow { background: #2f7fc1 } .audited { background: #e0a526 } .deny { background: #c9402f }`;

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
      .map(([outcome, words]) => `${bar[outcome]} ${words}`)
      .join(", ")}`;
    const parts = Object.keys(OUTCOMES).map(
      (outcome) =>
        `<div class="${outcome}" style="height:${((100 * (bar[outcome] ?? 0)) / tallest).toFixed(2)}%"></div>`,
    );
    return `<div title="${title}">${parts.join("")}</div>`;
  });
  const period = width === HOUR ? "an hour" : days > 1 ? `${days} days` : "a day";
  return `<p>${Object.entries(OUTCOMES)
    .map(([outcome, words]) => `<span class="key ${outcome}"></span>${words}`)
    .join("")}</p>
<div class="chart" role="img" aria-label="Jobs by verdict over time">${columns.join("")}</div>
<p class="axis"><span>${when(0)}</span><span>A bar is ${period}, in UTC. The tallest is ${tallest}.</span><span>${when(bars.length - 1)}</span></p>`;
}

function table({ title, head, rows }: Table): string {
  const kind = (index: number): string => (typeof rows[0]?.[index] === "number" ? ' class="number"' : "");
  const row = (cells: Table["rows"][number], tag: string): string =>
    `<tr>${cells.map((cell, index) => `<${tag}${kind(index)}>${escape(cell)}</${tag}>`).join("")}</tr>`;
  return `<h2>${escape(title)}</h2>${rows.length > 0 ? `<table>${row(head, "th")}${rows.map((cells) => row(cells, "td")).join("\n")}</table>` : "<p>None.</p>"}`;
}

export function pageOf(summary: Summary): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>jobguard's audit log</title>
<style>${STYLE}</style>
<h1>jobguard's audit log</h1>
<p>${escape(headlineOf(summary))}</p>
<h2>Verdicts over time</h2>
${chart(summary)}
${tablesOf(summary, 25).map(table).join("\n")}
</html>
`;
}
