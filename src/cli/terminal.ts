import { isatty } from "node:tty";
import { inert } from "../base/text";

// How lines look on a terminal. Anywhere else they are written as they are, so that scripts can read them.

const [RED, GREEN, YELLOW, BOLD, DIM] = [31, 32, 33, 1, 2];

/** The words that get a colour, by where they stand in a line. */
const COLOURS: [RegExp, number][] = [
  // `FAIL`, `jobguard:`, the `error:` of `policy.yaml:3: error:`, and the verdict, as in `Verdict: deny`.
  [/^FAIL\b|^jobguard:|(?<=^\S+: )error:|(?<=^Verdict: |^[\d-]+ [\d:]+ {2}|^\w+ -> )deny\b/, RED],
  // `warn`, `warning:`, `would`, the `ran` after a log line's time, and the end of `allow -> approve`.
  [
    /^warn(?:ing:)?|(?<=^\S+: )warning:|^would\b|(?<=^[\d-]+ [\d:]+ {2})ran\b|(?<=^\w+ -> )(?:approve|unknown)\b/,
    YELLOW,
  ],
  // `ok`, `done:`, and the verdict `allow`.
  [/^ok\b|^done:|(?<=^Verdict: |^[\d-]+ [\d:]+ {2}|^\w+ -> )allow\b/, GREEN],
  // The label `decides`, and a heading such as `Rules:`.
  [/(?<=^ {2})decides\b|^[A-Z][^:]*:$/, BOLD],
  [/(?<=^ {2})no match\b/, DIM],
];

/** What starts a line of `doctor`, such as `warn jobs    `, or an indented label, such as `  closest  `. */
const LABEL = /^(?:FAIL|warn|ok {2}) .{7} |^ {2}(?:no match|[a-z ]{8}) (?=\S)/;
/** A table's row, up to the last gap of two spaces in its first 40 characters. */
const LEADING_COLUMNS = /^.{0,38} {2}(?=\S)/;

/** Where a line's last column starts: after a label such as `  closest  `, or after the columns of a table. */
function hangingIndent(line: string): number {
  const label = LABEL.exec(line)?.[0];
  const columns = LEADING_COLUMNS.exec(line)?.[0];
  return Math.max(label?.length ?? 0, label ? 0 : (columns?.length ?? 0));
}

/** A fix such as `  fix  chmod 600 key` can be pasted into a shell, and must stay so when it is wrapped. */
const FIX = /^( +fix +)([a-z#].*)$/;
/** A word of a command. A quoted one, such as `'my file'`, is not broken at its spaces. */
const SHELL_WORD = /(?:'[^']*'|"[^"]*"|\S)+/g;

export function wrap(line: string, width: number): string[] {
  if (line.length <= width) return [line];
  const [, label, fix = ""] = FIX.exec(line) ?? [];
  const isCommand = label !== undefined && !fix.startsWith("#");
  const indent = label?.length ?? hangingIndent(line);
  const words = line.slice(indent).match(isCommand ? SHELL_WORD : /\S+/g) ?? [];
  const [start, end] = [" ".repeat(indent) + (label && !isCommand ? "# " : ""), isCommand ? " \\" : ""];
  const lines = [line.slice(0, indent) + (words.shift() ?? "")];
  for (const word of words) {
    const current = lines.pop() ?? "";
    if (current.length + 1 + word.length + end.length <= width) lines.push(`${current} ${word}`);
    // A word that is too long for its column, such as a path, gets the whole line.
    else lines.push(current + end, (start.length + word.length > width ? start.trimStart() : start) + word);
  }
  return lines;
}

function coloured(line: string): string {
  const [pattern, code] = COLOURS.find(([each]) => each.test(line)) ?? [];
  return pattern ? line.replace(pattern, (word) => `\x1b[${code}m${word}\x1b[0m`) : line;
}

/** Outside text is made inert first, so the only escape codes are these. */
export function present(texts: string[], fd: 1 | 2): string {
  const lines = texts.map(inert);
  if (!isatty(fd)) return lines.map((line) => `${line}\n`).join("");
  const width = (fd === 1 ? process.stdout : process.stderr).columns || 80;
  const hasColour = !process.env.NO_COLOR && process.env.TERM !== "dumb";
  const shown = lines.flatMap((line) =>
    wrap(line, width).map((part, index) => (hasColour && index === 0 ? coloured(part) : part)),
  );
  return shown.map((line) => `${line}\n`).join("");
}

/** Pads each column but the last to one width. Numbers stand to the right. */
export function aligned(rows: (string | number)[][]): string[] {
  const texts = rows.map((row) => row.map((cell) => inert(String(cell))));
  const widths = (texts[0] ?? []).map((_, index) =>
    texts.reduce((most, row) => Math.max(most, row[index]?.length ?? 0), 0),
  );
  const pad = (cell: string, index: number): string =>
    typeof rows.at(-1)?.[index] === "number"
      ? cell.padStart(widths[index] ?? 0)
      : cell.padEnd(widths[index] ?? 0);
  return texts.map((row) => row.map(pad).join("  ").trimEnd());
}
