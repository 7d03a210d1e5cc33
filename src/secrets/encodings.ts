// The ways in which tools print a value.

/** The base64 characters that depend on these bytes alone, when `offset` other bytes come before them. */
export function base64Core(bytes: Buffer, offset: number): string {
  const text = Buffer.concat([Buffer.alloc(offset), bytes]).toString("base64");
  return text.slice(Math.ceil((offset * 8) / 6), Math.floor(((offset + bytes.length) * 8) / 6));
}

/** base64 and base64url at each offset inside longer text, and hex. */
export function byteEncodings(bytes: Buffer): string[] {
  const cores = [0, 1, 2].map((offset) => base64Core(bytes, offset));
  const hex = bytes.toString("hex");
  return [
    ...cores,
    ...cores.map((core) => core.replaceAll("+", "-").replaceAll("/", "_")),
    hex,
    hex.toUpperCase(),
  ];
}

/**
 * `xxd -p` prints 30 bytes a line, and each line needs a mask. That would triple the masks of a private key,
 * so only values of up to this size get them.
 */
const WRAPPED_HEX_BYTES = 240;

/** The lines of 76 characters that `base64` prints, and those of 60 that `xxd -p` prints. */
export function wrappedEncodings(bytes: Buffer): string[][] {
  const hex = bytes.length <= WRAPPED_HEX_BYTES ? bytes.toString("hex") : "";
  return [base64Core(bytes, 0).match(/.{1,76}/g) ?? [], hex.match(/.{1,60}/g) ?? []];
}

const hexOf = (char: string, digits: number): string => char.charCodeAt(0).toString(16).padStart(digits, "0");
const unicodeEscape = (char: string): string => `\\u${hexOf(char, 4)}`;

export const jsonEscape = (text: string): string => JSON.stringify(text).slice(1, -1);

/** Also encodes the five marks that `encodeURIComponent` leaves, so `a!` becomes `a%21`. */
export const percentEncode = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${hexOf(char, 2).toUpperCase()}`);

const ANSI_C: Record<string, string> = {
  "\\": "\\\\",
  "'": "\\'",
  "\x07": "\\a",
  "\b": "\\b",
  "\t": "\\t",
  "\n": "\\n",
  "\v": "\\v",
  "\f": "\\f",
  "\r": "\\r",
  "\x1b": "\\E",
};

const octal = (char: string): string =>
  [...Buffer.from(char)].map((byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");

const upperEscape = (char: string): string => `\\u${hexOf(char, 4).toUpperCase()}`;
const ansiC = (text: string, special: RegExp): string =>
  text.replace(special, (char) => ANSI_C[char] ?? octal(char));
const formEncode = (text: string): string => percentEncode(text).replaceAll("%20", "+");
const lowerPercents = (text: string): string =>
  text.replace(/%[\dA-F]{2}/g, (escape) => escape.toLowerCase());

/**
 * What .NET escapes: all but printable ASCII, a backslash, and marks that matter in HTML, such as `+` and
 * `<`.
 */
const DOTNET_ESCAPED = /[^ -~]|["&'+<>`\\]/g;
/** Those of them that it writes with one letter or mark, such as a tab. The rest become `\uXXXX`. */
const HAS_SHORT_ESCAPE = /[\b\t\n\f\r\\]/;
/**
 * What `printf %q` puts a backslash before: the shell's marks anywhere, as in `a$b`, a comment's start, as in
 * `#a`, and a tilde that would expand, as in `~a` or `a=~`.
 */
const SPECIAL_TO_BASH = /[ !"$&'()*,;<>?[\\\]^`{|}]|^[#~]|(?<=[:=])~/g;

/** Each of these changes only some characters, and so leaves a plain token as it is. */
export const ESCAPERS: Record<string, (text: string) => string> = {
  percent: percentEncode,
  "JavaScript's encodeURIComponent, and jq 1.6": encodeURIComponent,
  "Python's quote": (text) => percentEncode(text).replaceAll("%2F", "/"),
  "Python's and Go's forms": formEncode,
  "curl's query": (text) => lowerPercents(formEncode(text)),
  "browsers' and Java's forms": (text) => new URLSearchParams({ "": text }).toString().slice(1),
  JSON: jsonEscape,
  "Python's JSON": (text) => jsonEscape(text).replace(/[\u007f-\uffff]/g, unicodeEscape),
  "Go's JSON": (text) => jsonEscape(text).replace(/[<>&\u2028\u2029]/g, unicodeEscape),
  "PHP's JSON": (text) =>
    jsonEscape(text)
      .replaceAll("/", "\\/")
      .replace(/[\u0080-\uffff]/g, unicodeEscape),
  "PHP's JSON, with Unicode left as it is": (text) => jsonEscape(text).replaceAll("/", "\\/"),
  ".NET's JSON": (text) =>
    text.replace(DOTNET_ESCAPED, (char) =>
      HAS_SHORT_ESCAPE.test(char) ? jsonEscape(char) : upperEscape(char),
    ),
  "$'...'": (text) => ansiC(text, /[\p{Cc}\\']/gu),
  "$'...' in the C locale": (text) => ansiC(text, /[^ -~]|[\\']/gu),
  "printf %q": (text) => (/[\r\n]/.test(text) ? text : text.replace(SPECIAL_TO_BASH, "\\$&")),
  "set -x": (text) => text.replaceAll("'", "'\\''"),
  "dash, and Python's shlex": (text) => text.replaceAll("'", `'"'"'`),
  "export -p": (text) => text.replace(/["$\\`]/g, "\\$&"),
  "echo without quotes": (text) => (/[\r\n]/.test(text) ? text : text.replace(/[ \t]+/g, " ")),
};
