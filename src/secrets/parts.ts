import { isUtf8 } from "node:buffer";
import { isFields, parseJson } from "../base/json";
import { publicityOf } from "./formats";
import { isCommonWord, isLiteral, isPlace, kindOfKey, looksRandom } from "./judge";
import { assignmentIn, fieldsIn, named, userInfoIn, type Field } from "./scan";

// Most secrets are a file with a password inside, and a job takes that out and prints it alone.

export const SHORT = 6;
/** A password in a URL in JSON text in JSON in base64. Each level reads the text again. */
const DEEPEST = 4;
/** In a text of more lines, a line that is one random word is a line of a key or an archive. */
const FEW_LINES = 12;

/** A piece of a secret that is masked in all its forms. */
export interface Part {
  text: string;
  key?: string;
  /** The lines to mask. The others are public, or only a key beside a part. */
  lines: string[];
  /** For the value itself and JSON's strings. The others are guesses, and get fewer masks if there are many. */
  isSure: boolean;
}

// Masking a lone `{` wrecks the log, and makes the runner drop every job output that holds one.
export const hasSubstance = (line: string): boolean => /[A-Za-z\d]/.test(line) || /[\p{L}\p{N}]/u.test(line);
export const linesOf = (text: string): string[] =>
  text
    .split(/[\r\n]+/)
    .map((line) => line.trim())
    .filter(hasSubstance);

interface Leaf extends Field {
  isPublic: boolean;
}

function leavesOf(json: unknown, isPublicKey: (key: string) => boolean, stated: string[]): Leaf[] {
  const leaves: Leaf[] = [];
  for (const pending: [unknown, string, boolean][] = [[json, "", false]]; pending.length > 0;) {
    const [value, key, isUnderPublic] = pending.pop() ?? [undefined, "", false];
    if (typeof value === "string") leaves.push({ key, value, isPublic: isUnderPublic || isPublicKey(key) });
    else if (typeof value === "number" && Number.isSafeInteger(value) && kindOfKey(key) === "secret")
      leaves.push({ key, value: String(value), isPublic: isUnderPublic || isPublicKey(key) });
    else if (typeof value === "object" && value) {
      // Only the policy makes all under a key public. A kubeconfig's `user` is a name in one place, and credentials in another.
      const isPublic = isUnderPublic || stated.includes(key);
      for (const [name, item] of Object.entries(value).reverse())
        pending.push([item, isFields(value) ? name : key, isPublic]);
    }
  }
  return named(leaves).map((leaf, index) => ({ ...leaf, isPublic: leaves[index]?.isPublic ?? false }));
}

function isCredential({ key, value }: Field): boolean {
  if (isLiteral(value) || /^\$\{[\w.]+\}$/.test(value) || !hasSubstance(value)) return false;
  const kind = kindOfKey(key);
  if (kind === "secret") return value.length >= 4;
  if (kind === "likely")
    return value.length >= 7 && !isCommonWord(value) && !isPlace(value) && !/^\d{1,9}$/.test(value);
  // A URL is taken apart instead.
  return kind === "plain" && !value.includes("://") && looksRandom(value);
}

/** The text that a value is base64 of, if it is that. Random bytes are almost never text. */
function decoded(value: string): string | undefined {
  const compact = value.replace(/[\r\n]/g, "");
  if (compact.length < 8 || !/^[\w+/-]+={0,2}$/.test(compact)) return undefined;
  const bytes = Buffer.from(compact, "base64");
  const text = isUtf8(bytes) ? bytes.toString() : "";
  const isText = /^[\t\n\r -~]+$/.test(text) || (text.length >= 24 && !/[\0-\x08\x0e-\x1f]/.test(text));
  const isCertificate = text.startsWith("-----BEGIN CERTIFICATE") && !text.includes("PRIVATE KEY");
  return isText && !isCertificate && text.trim().length >= SHORT ? text : undefined;
}

/** Random words with no key: `ID SECRET`, a line of .pgpass, the last part of a webhook's URL. */
function* randomWords(text: string): Generator<Field> {
  const lines = linesOf(text);
  for (const line of lines) {
    if (assignmentIn(line)?.value && !line.includes("://")) continue;
    const words = line.split(line.includes("://") ? /[\s:/?#@&=]+/ : /[\s:;,|]+/);
    if (/^[\w+/=-]+$/.test(line) && (lines.length > FEW_LINES || line.length >= 60)) continue;
    // In .pgpass the password is whatever follows the fourth colon.
    const password = /^[^:\s]+:(?:\d+|\*):[^:\s]+:[^:\s]+:(.+)$/.exec(line)?.[1];
    if (password) yield { key: "password", value: password.replace(/\\([:\\])/g, "$1") };
    // A password's own punctuation may be what the line was split at.
    const whole = line.includes("://")
      ? []
      : [...line.split(/\s+/), /^[\w.@-]+:(\S+)$/.exec(line)?.[1] ?? ""];
    for (const word of new Set([...words, ...whole])) {
      const value = /(["'])(.+)\1/.exec(word.slice(0, 500))?.[2] ?? word;
      if (!/^<|^[\w.-]+=[^=]/.test(value)) yield { key: "", value };
    }
  }
}

const withoutPem = (text: string): string =>
  text.includes("-----BEGIN ")
    ? text.replace(/-----BEGIN [A-Z\d ]+-----[^-]*(?:-----END [A-Z\d ]+-----)?/g, "\n")
    : text;

/** A client's certificate is sometimes stored with its key. */
const holdsKey = (value: string): boolean =>
  value.includes("PRIVATE KEY") || decoded(value)?.includes("PRIVATE KEY") === true;

const inQuery = (url: string): Field[] =>
  fieldsIn(url.slice(url.indexOf("?") + 1 || url.length)).filter(({ key }) => kindOfKey(key) !== "plain");

class Search {
  readonly parts = new Map<string, Part>();
  private readonly searched = new Set<string>();

  constructor(private readonly stated: string[]) {}

  /** Takes a text for a part, after looking into it. */
  add(given: string, key: string | undefined, depth: number, isSure: boolean): void {
    // A round trip through bytes mends half a surrogate pair, which a JSON escape can spell.
    const text = Buffer.from(given).toString();
    const known = this.parts.get(text);
    if (known) return void (known.isSure ||= isSure);
    const part: Part = { text, key, isSure, lines: [] };
    this.parts.set(text, part);
    const publicValues = this.lookInto(text, depth);
    part.lines = this.linesToMask(text, publicValues);
  }

  /** Adds the parts inside a text. Gives the values in it that are public. */
  private lookInto(whole: string, depth: number): Set<string> {
    const text = whole.replace(/^\ufeff/, "");
    const publicValues = new Set<string>();
    if (depth >= DEEPEST || text.length < SHORT) return publicValues;
    const { isKey } = publicityOf(text, this.stated);
    const json = /^\s*[[{"]/.test(text) ? parseJson(text) : undefined;
    const inner = decoded(text.trim());
    if (inner) this.addDecoded(inner, depth + 1);

    for (const leaf of leavesOf(json, isKey, this.stated)) {
      const { key, value } = leaf;
      const isPublic = leaf.isPublic && !holdsKey(value);
      if (isPublic) publicValues.add(value);
      if (!isPublic && (value.length >= SHORT || isCredential(leaf))) this.add(value, key, depth + 1, true);
    }
    // A public URL can still hold a password.
    const urls = json === undefined ? [text] : publicValues;
    for (const field of [...urls].flatMap((url) => [
      ...userInfoIn(url),
      ...(json === undefined ? [] : inQuery(url)),
    ]))
      if (field.key === "password" ? field.value.length >= SHORT : isCredential(field))
        this.add(field.value, field.key, depth + 1, field.key === "password");
    if (json !== undefined) return publicValues;

    const plain = withoutPem(text);
    const fields = fieldsIn(text.trimStart().startsWith("-----BEGIN ") ? plain : text);
    for (const { key, value } of fields) if (isKey(key) && !holdsKey(value)) publicValues.add(value);
    for (const field of [...fields, ...randomWords(plain)]) {
      const { key, value } = field;
      if (
        (isKey(key) && !holdsKey(value)) ||
        value === text.trim() ||
        (publicValues.has(value) && kindOfKey(key) !== "secret")
      )
        continue;
      if (isCredential(field)) this.add(value, key || undefined, depth + 1, false);
      else if (!this.searched.has(value) && this.searched.add(value)) this.lookInto(value, depth + 1);
    }
    return publicValues;
  }

  /** `user:password` is what Docker's `auth` and HTTP's basic login hold. */
  private addDecoded(text: string, depth: number): void {
    this.add(text, undefined, depth, false);
    const password = /^[^\s:]+:(?!\/\/)(\S[^]*)$/.exec(text.trim())?.[1];
    if (password && password.length >= SHORT) this.add(password, "password", depth, false);
  }

  private linesToMask(text: string, publicValues: Set<string>): string[] {
    const lines = linesOf(text);
    if (lines.length === 1 && lines[0] === text.trim()) return isLiteral(text.trim()) ? [] : lines;
    const { isKey, isLine } = publicityOf(text, this.stated);
    const isJson = /^\ufeff?\s*[[{]/.test(text);
    const bare = (written: string): string => written.replace(/^(["'])(.*)\1,?$/s, "$2");
    return lines.filter((line) => {
      if (
        isLine(line) ||
        isLiteral(line.replace(/^- /, "")) ||
        (isJson && (/^-?[\d.]{1,3},?$/.test(line) || publicValues.has(bare(line))))
      )
        return false;
      const field = assignmentIn(line);
      if (!field || holdsKey(field.value.replace(/[",]/g, ""))) return true;
      const value = bare(field.value);
      // With the password hidden, `PASSWORD=***` tells nothing, and costs no mask.
      if (kindOfKey(field.key) !== "plain" && this.parts.has(value)) return false;
      return !(
        (isKey(field.key) || isJson) &&
        (publicValues.has(value) || (isKey(field.key) && !/[\s;,]/.test(value))) &&
        !/[;{]|:\/\/[^/]*@/.test(value)
      );
    });
  }
}

/** The value itself, and the parts of it that a job is likely to take out. `stated` are the keys that the policy calls public. */
export function partsOf(text: string, stated: string[]): Part[] {
  const search = new Search(stated);
  search.add(text, undefined, 0, true);
  return [...search.parts.values()];
}
