// The ways in which tools print a value.

/** The base64 characters that depend on these bytes alone, when `offset` other bytes come before them. */
function base64Core(bytes: Buffer, offset: number): string {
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

/** A mask for every 30 bytes would triple those of a key, so only values the size of a token get them. */
const WRAPPED_HEX_BYTES = 240;

/** The lines that `base64` prints, and those of `xxd -p`. */
export function wrappedEncodings(bytes: Buffer): string[][] {
  const hex = bytes.length <= WRAPPED_HEX_BYTES ? bytes.toString("hex") : "";
  return [base64Core(bytes, 0).match(/.{1,76}/g) ?? [], hex.match(/.{1,60}/g) ?? []];
}

const hexOf = (char: string, digits: number): string => char.charCodeAt(0).toString(16).padStart(digits, "0");
const unicodeEscape = (char: string): string => `\\u${hexOf(char, 4)}`;

export const jsonEscape = (text: string): string => JSON.stringify(text).slice(1, -1);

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

export function textEncodings(text: string): string[] {
  if (/^[\w.-]*$/.test(text)) return [];
  const json = jsonEscape(text);
  const percent = percentEncode(text);
  const ansiC = (special: RegExp): string => text.replace(special, (char) => ANSI_C[char] ?? octal(char));
  const oneLine = !/[\r\n]/.test(text);
  return [
    percent,
    encodeURIComponent(text),
    percent.replaceAll("%2F", "/"), // Python's quote
    percent.replaceAll("%20", "+"), // Python's and Go's forms
    new URLSearchParams({ "": text }).toString().slice(1),
    json,
    json.replace(/[\u007f-\uffff]/g, unicodeEscape), // Python
    json.replace(/[<>&]/g, unicodeEscape), // Go
    json.replaceAll("/", "\\/"), // PHP
    ansiC(/[\p{Cc}\\']/gu), // $'...'
    ansiC(/[^ -~]|[\\']/gu), // the same in the C locale
    ...(oneLine ? [text.replace(/[ !"$&'()*,;<>?[\\\]^`{|}]|^[#~]|(?<=[:=])~/g, "\\$&")] : []), // printf %q
    text.replaceAll("'", "'\\''"), // set -x
    text.replaceAll("'", `'"'"'`),
    text.replace(/["$\\`]/g, "\\$&"), // export -p
  ];
}
