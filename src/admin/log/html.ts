import { inert } from "../../base/text";

/** A job's author chooses much of the page's text, so all of it is escaped. */
export const escape = (text: string | number): string =>
  inert(String(text)).replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);

/** About what fits on a telephone's line. */
const LONG_NAME = 32;
const AFTER_SLASHES = /(?<=\/)(?!\/)/;
const BEFORE_A_DOT = /(?=\.\w)/;
const AFTER_HYPHENS = /(?<=\w-)/;

const splitIfLong = (name: string, at: RegExp): string[] =>
  name.length > LONG_NAME ? name.split(at) : [name];

/** Text that breaks only at spaces, and between the parts of a long path, domain or pod's name. A browser would also break `ci-07` at its hyphen. */
export const words = (text: string): string =>
  inert(text).replace(/\S+/g, (word) =>
    splitIfLong(word, AFTER_SLASHES)
      .flatMap((part) => splitIfLong(part, BEFORE_A_DOT))
      .flatMap((part) => splitIfLong(part, AFTER_HYPHENS))
      .map((part) => (/^\w+$/.test(part) ? part : `<span>${escape(part)}</span>`))
      .join("<wbr>"),
  );

/** A cell is a number, or HTML. A column is one of numbers if it is named in `numbers` or starts with one. */
export function htmlTable(
  head: string[],
  rows: (string | number)[][],
  classes: string,
  numbers: string[] = [],
): string {
  if (rows.length === 0) return "<p>None.</p>";
  const kinds = head.map((name, index) =>
    typeof rows[0]?.[index] === "number" || numbers.includes(name) ? ' class="number"' : "",
  );
  const names = head.map(escape);
  const lines = [
    names.map((name, index) => `<th${kinds[index]}>${name}</th>`),
    ...rows.map((row) =>
      row.map((cell, index) => `<td${kinds[index]} data-head="${names[index]}">${cell}</td>`),
    ),
  ];
  return `<div class="wide"><table class="${classes}">${lines.map((cells) => `<tr>${cells.join("")}</tr>`).join("\n")}</table></div>`;
}
