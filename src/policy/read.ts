import { isUtf8 } from "node:buffer";
import { isPair, LineCounter, visit, type Scalar } from "yaml";
import { Fault } from "../base/fault";
import { readBytes } from "../base/files";
import { LIMITS } from "../base/limits";
import { decodeText, encodingOf } from "../base/text";
import { parseYaml } from "./parse-yaml";

/** In bytes that were read as Latin-1, each run that is not ASCII. */
const HIGH_BYTES = /[\x80-\xff]+/g;
const UNREADABLE = "\ufffd";

/** Windows-1252 is Latin-1 but for the bytes 0x80 to 0x9f, which are these. Node 20's own decoder gets them wrong. */
const WINDOWS_1252 = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ";

const fromWindows1252 = (run: Buffer): string =>
  [...run].map((byte) => WINDOWS_1252[byte - 0x80] ?? String.fromCharCode(byte)).join("");

/** The keys that lead to text against which no job is matched. */
const PROSE = ["contact", "allow.name", "deny.name", "tests.name"];

function decodeWith(bytes: Buffer, otherwise: (run: Buffer) => string): string {
  return bytes
    .toString("latin1")
    .replace(HIGH_BYTES, (text) => {
      const run = Buffer.from(text, "latin1");
      return isUtf8(run) ? run.toString() : otherwise(run);
    })
    .replace(/^\ufeff/, "")
    .replace(/\r\n?/g, "\n");
}

/** A value with an anchor is no prose, since an alias could make a pattern of it. */
function isProse({ anchor }: Scalar, ancestors: readonly unknown[]): boolean {
  const keys = ancestors.filter(isPair).map(({ key }) => String(key));
  return !anchor && PROSE.includes(keys.join("."));
}

/**
 * Reads a policy or an included file. An old editor saves `é` or `’` in Windows-1252, so comments and prose that are
 * not UTF-8 are read so. Anywhere else that would be a guess, and a `deny` rule that was guessed wrongly would match nothing.
 */
export function readPolicyText(path: string, what: string): string {
  const bytes = readBytes(path, what, "policy", LIMITS.policyBytes);
  const whole = decodeText(bytes);
  if (whole !== undefined) return whole;
  if (encodingOf(bytes) !== "utf-8")
    throw new Fault("policy", `${what} ${path} is not whole UTF-16`, "Save it as UTF-8.");

  const lines = new LineCounter();
  const marked = decodeWith(bytes, () => UNREADABLE);
  visit(parseYaml(marked, path, lines).document, {
    Scalar(_, node, ancestors) {
      if (!String(node.value).includes(UNREADABLE) || isProse(node, ancestors)) return;
      const [start = 0, end = 0] = node.range ?? [];
      const offset = marked.slice(start, end).indexOf(UNREADABLE);
      // Without the mark in its text, the value has that character from an escape.
      if (offset < 0) return;
      const { line } = lines.linePos(start + offset);
      throw new Fault("policy", `line ${line} of ${what} ${path} is not UTF-8`, "Save it as UTF-8.");
    },
  });
  return decodeWith(bytes, fromWindows1252);
}
