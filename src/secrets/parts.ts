import { isUtf8 } from "node:buffer";
import { isFields, parseJson } from "../base/json";
import { publicityOf } from "./formats";
import { hasBinaryControls, isCommonWord, isLiteral, isPlace, kindOfKey, looksRandom } from "./judge";
import { passwordsIn } from "./logins";
import { assignmentIn, fieldsIn, named, userInfoIn, type Field } from "./scan";

// Most secrets are a file with a password inside, and a job takes that out and prints it alone.

/** Text under this length is short: its mask would hide ordinary text too. */
export const SHORT = 6;
/** Enough levels for a password in a URL in JSON text in JSON in base64. Each level reads the text again. */
const DEEPEST = 4;
/** In a text of more lines than this, a line of base64 is taken for a line of a key or an archive. */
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

/** Such as `${DB_PASSWORD}`, which only says where the value comes from. */
const PLACEHOLDER = /^\$\{[\w.]+\}$/;
/** Such as the `3600000` of a session timeout. */
const ORDINARY_NUMBER = /^\d{1,9}$/;

function isCredential({ key, value }: Field): boolean {
  if (isLiteral(value) || PLACEHOLDER.test(value) || !hasSubstance(value)) return false;
  const kind = kindOfKey(key);
  if (kind === "secret") return value.length >= 4;
  if (kind === "likely")
    return value.length >= 7 && !isCommonWord(value) && !isPlace(value) && !ORDINARY_NUMBER.test(value);
  // A URL is taken apart instead.
  return kind === "plain" && !value.includes("://") && looksRandom(value);
}

/** In either alphabet: `ab+/cd==` or `ab-_cd`. */
const BASE64 = /^[\w+/-]+={0,2}$/;
const PRINTABLE_ASCII = /^[\t\n\r -~]+$/;

/** The text that a value is base64 of, if it is that. Random bytes are almost never text. */
function decoded(value: string): string | undefined {
  const compact = value.replace(/[\r\n]/g, "");
  if (compact.length < 8 || !BASE64.test(compact)) return undefined;
  const bytes = Buffer.from(compact, "base64");
  const text = isUtf8(bytes) ? bytes.toString() : "";
  // A few random bytes can be UTF-8 by chance, so text beyond ASCII counts only if it is long.
  const isText = PRINTABLE_ASCII.test(text) || (text.length >= 24 && !hasBinaryControls(text));
  const isCertificate = text.startsWith("-----BEGIN CERTIFICATE") && !text.includes("PRIVATE KEY");
  return isText && !isCertificate && text.trim().length >= SHORT ? text : undefined;
}

const URL_SEPARATORS = /[\s:/?#@&=]+/;
const WORD_SEPARATORS = /[\s:;,|]+/;
/** A line of .pgpass, such as `db:5432:app:alice:hunter2`. The password is all after the fourth colon. */
const PGPASS_LINE = /^[^:\s]+:(?:\d+|\*):[^:\s]+:[^:\s]+:(.+)$/;
/** Captures the password of `alice:p;ss,word`, punctuation and all. */
const LOGIN_LINE = /^[\w.@-]+:(\S+)$/;
/** Captures what is between the quotes of `login("hunter2")`. */
const QUOTED = /(["'])(.+)\1/;
/**
 * `<server>` or `user=alice`, which `fieldsIn` reads with their keys. Padded base64 such as `YQ==` is
 * neither.
 */
const TAG_OR_PAIR = /^<|^[\w.-]+=[^=]/;

/** Random words with no key: `ID SECRET`, a line of .pgpass, the last part of a webhook's URL. */
function* randomWords(text: string): Generator<Field> {
  const lines = linesOf(text);
  for (const line of lines) {
    const hasUrl = line.includes("://");
    if (assignmentIn(line)?.value && !hasUrl) continue;
    const words = line.split(hasUrl ? URL_SEPARATORS : WORD_SEPARATORS);
    const isLineOfKey = /^[\w+/=-]+$/.test(line) && (lines.length > FEW_LINES || line.length >= 60);
    if (isLineOfKey) continue;
    const password = PGPASS_LINE.exec(line)?.[1];
    if (password) yield { key: "password", value: password.replace(/\\([:\\])/g, "$1") };
    // A password's own punctuation may be what the line was split at.
    const whole = hasUrl ? [] : [...line.split(/\s+/), LOGIN_LINE.exec(line)?.[1] ?? ""];
    for (const word of new Set([...words, ...whole])) {
      const value = QUOTED.exec(word.slice(0, 500))?.[2] ?? word;
      if (!TAG_OR_PAIR.test(value)) yield { key: "", value };
    }
  }
}

/** The lines of a short text that have no key, no tag and no comment. */
function keylessLines(text: string): string[] {
  const lines = linesOf(text);
  const isKeyless = (line: string): boolean => !/^[#<[]|^- |:\/\//.test(line) && !assignmentIn(line);
  return lines.length > FEW_LINES ? [] : lines.filter(isKeyless);
}

/** `$DB_PASSWORD` or `${DB_PASSWORD}` in a command. */
const isReference = (value: string): boolean => PLACEHOLDER.test(value) || /^\$[A-Z_]+$/.test(value);

/** From a line such as `-----BEGIN PRIVATE KEY-----` to its END line, which may be missing. */
const PEM_BLOCK = /-----BEGIN [A-Z\d ]+-----[^-]*(?:-----END [A-Z\d ]+-----)?/g;

const withoutPem = (text: string): string =>
  text.includes("-----BEGIN ") ? text.replace(PEM_BLOCK, "\n") : text;

/** A client's certificate is sometimes stored with its key. */
const holdsPrivateKey = (value: string): boolean =>
  value.includes("PRIVATE KEY") || decoded(value)?.includes("PRIVATE KEY") === true;

const inQuery = (url: string): Field[] =>
  fieldsIn(url.slice(url.indexOf("?") + 1 || url.length)).filter(({ key }) => kindOfKey(key) !== "plain");

const STARTS_AS_JSON = /^\s*[[{"]/;
/** Captures the password of `alice:hunter2`. Neither `https://host` nor `key: value` is a login. */
const BASIC_LOGIN = /^[^\s:]+:(?!\/\/)(\S[^]*)$/;
const STARTS_AS_JSON_COLLECTION = /^\ufeff?\s*[[{]/;
/** A line such as `443,` in a JSON list. */
const SHORT_JSON_NUMBER = /^-?[\d.]{1,3},?$/;

/** `"value",` becomes `value`. */
const unquoted = (written: string): string => written.replace(/^(["'])(.*)\1,?$/s, "$2");

const isOneWord = (value: string): boolean => !/[\s;,]/.test(value);

/** Even under a public key, `db;Password=x`, `{token: x}` and `https://alice:x@host` can hold a secret. */
const mayHoldCredential = (value: string): boolean => /[;{]|:\/\/[^/]*@/.test(value);

class Search {
  readonly parts = new Map<string, Part>();
  private readonly searched = new Set<string>();

  constructor(private readonly stated: string[]) {}

  /** Adds a text as a part, and also the parts inside it. */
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
    const json = STARTS_AS_JSON.test(text) ? parseJson(text) : undefined;
    const inner = decoded(text.trim());
    if (inner) this.addDecoded(inner, depth + 1);

    for (const leaf of leavesOf(json, isKey, this.stated)) {
      const { key, value } = leaf;
      const isPublic = leaf.isPublic && !holdsPrivateKey(value);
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
    for (const { key, value } of passwordsIn(plain, keylessLines(plain)))
      if (value.length >= SHORT && !isReference(value)) this.add(value, key, depth + 1, false);
    const fields = fieldsIn(text.trimStart().startsWith("-----BEGIN ") ? plain : text);
    const isPublicField = ({ key, value }: Field): boolean => isKey(key) && !holdsPrivateKey(value);
    for (const { value } of fields.filter(isPublicField)) publicValues.add(value);
    for (const field of [...fields, ...randomWords(plain)]) {
      const { key, value } = field;
      const isPublicElsewhere = publicValues.has(value) && kindOfKey(key) !== "secret";
      if (isPublicField(field) || isPublicElsewhere || value === text.trim()) continue;
      if (isCredential(field)) this.add(value, key || undefined, depth + 1, false);
      else if (!this.searched.has(value) && this.searched.add(value)) this.lookInto(value, depth + 1);
    }
    return publicValues;
  }

  /** `user:password` is what Docker's `auth` and HTTP's basic login hold. */
  private addDecoded(text: string, depth: number): void {
    this.add(text, undefined, depth, false);
    const password = BASIC_LOGIN.exec(text.trim())?.[1];
    if (password && password.length >= SHORT) this.add(password, "password", depth, false);
  }

  private linesToMask(text: string, publicValues: Set<string>): string[] {
    const lines = linesOf(text);
    if (lines.length === 1 && lines[0] === text.trim()) return isLiteral(text.trim()) ? [] : lines;
    const { isKey, isLine } = publicityOf(text, this.stated);
    const isJson = STARTS_AS_JSON_COLLECTION.test(text);
    return lines.filter((line) => {
      const isPublicJsonItem = isJson && (SHORT_JSON_NUMBER.test(line) || publicValues.has(unquoted(line)));
      if (isLine(line) || isLiteral(line.replace(/^- /, "")) || isPublicJsonItem) return false;
      const field = assignmentIn(line);
      if (!field || holdsPrivateKey(field.value.replace(/[",]/g, ""))) return true;
      const value = unquoted(field.value);
      // With the password hidden, `PASSWORD=***` tells nothing, and costs no mask.
      if (kindOfKey(field.key) !== "plain" && this.parts.has(value)) return false;
      const isPublic = isKey(field.key)
        ? publicValues.has(value) || isOneWord(value)
        : isJson && publicValues.has(value);
      return !isPublic || mayHoldCredential(value);
    });
  }
}

/** The value itself, and the parts of it that a job is likely to take out. `stated` are the keys that the policy calls public. */
export function partsOf(text: string, stated: string[]): Part[] {
  const search = new Search(stated);
  search.add(text, undefined, 0, true);
  return [...search.parts.values()];
}
