// The Worker's masker, as it treats each entry of the Worker's own log. It shares no code with src/.
import { readFileSync } from "node:fs";

/** The patterns that every job message from GitHub begins with, in .NET's syntax. */
export const GITHUB_MASKS = JSON.parse(
  readFileSync(new URL("../fixtures/github-masks.json", import.meta.url), "utf8"),
);

const eitherCase = (words) =>
  words.replace(/[a-z]/gi, (char) => `[${char.toLowerCase()}${char.toUpperCase()}]`);
/** Node 20 has no `(?i:...)`. */
const fromDotNet = (pattern) =>
  new RegExp(
    pattern.replace(/\(\?i:([^)]*)\)/g, (_, words) => `(?:${eitherCase(words)})`),
    "g",
  );

/** As Newtonsoft writes a string. */
export const quote = (text) =>
  JSON.stringify(text).replace(
    /[\u0085\u2028\u2029]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

const XML = { "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;", "&": "&amp;" };

/** The value, and each form that the Worker derives from it. */
function formsOf(value) {
  const bytes = Buffer.from(value);
  const cut = value.includes("&+") ? value.indexOf("&+") + 2 : value.lastIndexOf("&") + 1;
  const aroundAmpersand =
    cut > 0 ? [value.slice(0, cut), value.slice(cut + Number(value.includes("&+")))] : [];
  return [
    value,
    ...[0, 1, 2].map((skip) => bytes.subarray(bytes.length > skip ? skip : 0).toString("base64")),
    value.replaceAll('"', '\\"'),
    value.replaceAll("'", "''"),
    quote(value).slice(1, -1),
    encodeURIComponent(value.toWellFormed()).replace(
      /[!'()*]/g,
      (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`,
    ),
    value.replace(/[<>"'&]/g, (char) => XML[char]),
    value.length > 8 && /^".*"$/s.test(value) ? value.slice(1, -1) : "",
    ...aroundAmpersand.filter((part) => part.length >= 6),
  ].filter(Boolean);
}

function secretsOf({ variables = {}, resources }) {
  const own = Object.values(variables)
    .filter(({ isSecret }) => isSecret)
    .map(({ value = "" }) => value.trim());
  return [
    ...own.flatMap((value) => [value, ...value.split(/[\r\n]/).map((line) => line.trim())]),
    ...(resources?.endpoints ?? []).flatMap(({ authorization }) => Object.values(authorization.parameters)),
  ];
}

/** Replaces the stretches with ***. Those that touch or overlap become one. */
export function hide(text, stretches) {
  const merged = [];
  for (const [start, end] of stretches.toSorted(([a], [b]) => a - b)) {
    const last = merged.at(-1);
    if (last && start <= last[1]) last[1] = Math.max(last[1], end);
    else merged.push([start, end]);
  }
  const kept = merged.map(([start], index) => text.slice(merged[index - 1]?.[1] ?? 0, start));
  return [...kept, text.slice(merged.at(-1)?.[1] ?? 0)].join("***");
}

/** Gives a function that finds the stretches to hide in a text. Every search starts again one character on. */
export function finderFor(message) {
  const hints = (message.mask ?? []).map(({ value }) => value);
  const patterns = hints.map(fromDotNet);
  const values = new Set([...secretsOf(message), ...hints].filter(Boolean).flatMap(formsOf));
  return (text) => {
    const stretches = [];
    for (const pattern of patterns) {
      for (let found; (found = pattern.exec(text)); pattern.lastIndex = found.index + 1)
        stretches.push([found.index, found.index + found[0].length]);
    }
    for (const value of values) {
      for (let at = text.indexOf(value); at >= 0; at = text.indexOf(value, at + 1))
        stretches.push([at, at + value.length]);
    }
    return stretches;
  };
}
