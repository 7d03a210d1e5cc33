// Control characters, line separators, and the marks that reorder text on screen.
const UNPRINTABLE = /[\0-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;
/** The runner obeys a line such as `::add-mask::x`, even an indented one. */
const LEADING_COMMAND = /^(\s*)::/;

const escapeCharacter = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;

/** Makes outside text one inert line: no terminal code, and no workflow command in either syntax. */
export function inert(text: string): string {
  return text
    .replace(UNPRINTABLE, escapeCharacter)
    .replaceAll("##[", "## [")
    .replace(LEADING_COMMAND, "$1: :");
}

/** Whether the text has something that `inert` would change, wherever in a line it stands. */
export const needsEscapes = (text: string): boolean => text.search(UNPRINTABLE) >= 0 || text.includes("##[");

/**
 * Makes JSON inert, and keeps its value. `JSON.stringify` leaves U+009B, which starts a terminal code, and U+202E as
 * they are. YAML has the same escapes between double quotes.
 */
export function inertJson(json: string): string {
  return json
    .replace(UNPRINTABLE, (char) => (char === "\n" ? char : escapeCharacter(char)))
    .replaceAll("##[", "#\\u0023[");
}

/** The first half of a surrogate pair, as a cut through an emoji leaves it. */
const HALF_A_CHARACTER = /[\ud800-\udbff]$/;

export function shorten(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).replace(HALF_A_CHARACTER, "")}…` : text;
}

export function count(number: number, noun: string): string {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}

/** A word such as `/opt/runner` or `--user=ci`, in which a shell expands nothing. */
const NEEDS_NO_QUOTES = /^[\w@%+=:,./-]+$/;

export function shellQuote(word: string): string {
  return NEEDS_NO_QUOTES.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Tells UTF-16 by its byte-order mark or, as YAML does, by the zero byte of a first ASCII character. */
export function encodingOf(bytes: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return "utf-16be";
  return "utf-8";
}

/** The text of a file as an editor saved it, or nothing if it is in a legacy code page, which has no mark. */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** The line end that `echo` puts after a single line is not part of it. Several lines stay as they are. */
export const withoutEcho = (text: string): string => text.replace(/^([^\r\n]*)\r?\n$/, "$1");
