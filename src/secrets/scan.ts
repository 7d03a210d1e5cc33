import { parseJson } from "../base/json";
import { isCommonWord } from "./judge";

// Finds the keys and values in text of any usual format. It does not parse: a secret is often a little malformed, and
// a parser's time need not be linear. Each pattern here reads the text once, and a value found twice does no harm.

export interface Field {
  key: string;
  value: string;
}

/** A value in double quotes, with backslash escapes: `"a\"b"`. */
const DOUBLE = String.raw`"[^"\\]*(?:\\[^][^"\\]*)*"`;
/** A value in single quotes, where a quote is doubled: `'it''s'`. */
const SINGLE = String.raw`'[^']*(?:''[^']*)*'`;
/** ODBC's way to quote, where a closing brace is doubled: `{a;b}}c}`. */
const BRACES = String.raw`\{[^{}]*(?:\}\}[^{}]*)*\}`;
/** A whole name such as `db.password`, never the tail of a longer one. */
const KEY = String.raw`(?<![\w.-])[\w.-]{1,100}`;

/** `key=value` or `key: value`, anywhere: in a URL's query, an XML tag, a command line or a one-line YAML mapping. */
const PAIR = new RegExp(
  String.raw`(${KEY})["']?[ \t]{0,40}(?:=>?|:(?!//))[ \t]{0,40}("""[^]*?"""|'{3}[^]*?'{3}|${DOUBLE}|${SINGLE}|${BRACES}|[^\s;&,"'<>{}[\]]+)`,
  "g",
);
/**
 * A line of dotenv, YAML, INI, TOML or Java properties, to its end: `export TOKEN=abc`, `$env:TOKEN = "abc"`,
 * `- password: abc` or `api key = abc`.
 */
const ASSIGNMENT =
  /^(?:- +)?(?:(?:export|set|declare -x) +|\$env:)?["']?([\w.@/:-]{1,200}?(?: [a-z]{1,20}){0,3})["']?[ \t]{0,40}(?:=|:(?=\s|$))[ \t]*(.*)$/is;
/** A part of a connection string, such as `;User Id=a b`. Its value can hold anything but a semicolon. */
const SETTING = /(?:^|;) ?([\w ]{1,50})=([^;\r\n]*)/gm;
/** A password among settings with commas between them, as for Redis: `cache:6380,password=a;b,ssl=True`. */
const BY_COMMA = /,([\w.]{0,40}(?:password|pwd))=([^,\r\n]*)/gi;
/** A password among settings with spaces between them, as for PostgreSQL: `host=db password=a;b`. */
const BY_SPACE = /(?<!\S)([\w.-]{0,60}(?:password|pwd|secret|token))[=:]([^\s"']\S*)/gi;
/** An XML element with its text: `<password>abc</password>`, or the same with `<![CDATA[abc]]>` inside. */
const ELEMENT =
  /<([\w:.-]{1,100})(?:\s[^<>]*)?>(?:\s*<!\[CDATA\[([^<]*(?:<(?!!\[CDATA)[^<]*)*?)\]\]>\s*|([^<]+))(?=<\/)/g;
/** `password VALUE`, as in .netrc, redis.conf, a header or a flag. */
const SPACED = new RegExp(
  String.raw`(?<![^\s"'])(-{0,2}(?:[\w-]{0,30}(?:password|passwd|token|secret)|requirepass|masterauth|bearer|basic))\s{1,40}(?![=:])(${DOUBLE}|\S+)`,
  "gi",
);

const ENTITIES: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t" };

/** By name, in decimal or in hex: `&amp;`, `&#38;` or `&#x26;`. */
const XML_ENTITY = /&(?:(amp|lt|gt|quot|apos)|#(\d{1,5})|#x([\da-f]{1,4}));/gi;

function unescapeXml(text: string): string {
  return text.replace(XML_ENTITY, (whole, name?: string, decimal?: string, hex?: string) =>
    name
      ? (ENTITIES[name] ?? whole)
      : String.fromCodePoint(decimal ? Number(decimal) : parseInt(hex ?? "", 16)),
  );
}

export function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

const unescaped = (text: string): string =>
  text.replace(/\\([^])/g, (_, char: string) => ESCAPES[char] ?? char);

/** TOML's triple quotes, a plain quote, or ODBC's brace. */
const OPENING_QUOTE = /^("""|'{3}|["'{])/;
/** The four escapes that a shell reads inside double quotes, such as `\$`. */
const SHELL_ESCAPE = /\\(["$\\`])/g;

/** A value as it is written, without its quotes, and as each kind of reader would understand it. */
function readingsOf(written: string): string[] {
  const quoted = OPENING_QUOTE.exec(written)?.[1];
  const inner =
    quoted && written.endsWith(quoted === "{" ? "}" : quoted)
      ? written.slice(quoted.length, -quoted.length)
      : undefined;
  if (inner === undefined) return [written, percentDecoded(written), unescaped(written)];
  if (quoted === "{") return [inner, inner.replaceAll("}}", "}")];
  if (quoted?.startsWith("'"))
    return [inner, inner.replaceAll("''", "'"), inner.replaceAll("'\\''", "'"), unescapeXml(inner)];
  const asJson = parseJson(written);
  return [
    inner,
    typeof asJson === "string" ? asJson : unescaped(inner),
    inner.replace(SHELL_ESCAPE, "$1"),
    unescapeXml(inner),
  ];
}

export const fieldsFor = (key: string, written: string): Field[] =>
  [...new Set(readingsOf(written))].map((value) => ({ key, value }));

/** The comma after a JSON value, as in `"abc",` or `true,`. That of `abc,` may be part of a password. */
const JSON_COMMA = /(?<=["'\d]|true|false|null),$/;

/** The key of a line that is one assignment, and the value as it is written there. */
export function assignmentIn(line: string): Field | undefined {
  const [, key, rest = ""] = ASSIGNMENT.exec(line) ?? [];
  return key === undefined ? undefined : { key, value: rest.replace(JSON_COMMA, "") };
}

/** The comment in `"abc" # old` or `"abc" ; old`. */
const COMMENT_AFTER_QUOTE = /(?<=["'])\s[ \t]{0,40}[#;][^"']*$/;
/** A comment starts after white space: `abc # old` has one, and `abc#def` has none. */
const COMMENT_START = /\s[#;]/;

/** Some readers take ` # ...` for a comment, and others for a part of the value. */
function onLine({ key, value }: Field): Field[] {
  const isQuoted = /^["']/.test(value);
  const bare = isQuoted
    ? value.replace(COMMENT_AFTER_QUOTE, "")
    : (value.split(COMMENT_START)[0]?.trimEnd() ?? "");
  return [...new Set(isQuoted ? [bare] : [bare, value])].flatMap((each) => fieldsFor(key, each));
}

const indentOf = (line: string): number => line.length - line.trimStart().length;

/** `|` or `>-`, after which YAML has the value on the indented lines below. */
const YAML_BLOCK_START = /^[|>][+-]?$/;
/** What stands before the value in `&default abc` or `!!str abc`. */
const YAML_ANCHOR_OR_TAG = /^[&!]\S+ +(?=\S)/;

function* byLine(text: string): Generator<Field> {
  const lines = text.split(/\r\n|\r|\n/);
  for (let index = 0; index < lines.length; index++) {
    const line = lines[index] ?? "";
    const found = assignmentIn(line.trim());
    if (!found) continue;
    if (!YAML_BLOCK_START.test(found.value)) {
      // YAML also allows a plain value, or a list of them, on the lines after its key.
      const isBelow = (next = ""): boolean =>
        (indentOf(next) > indentOf(line) || /^\s*- /.test(next)) && !assignmentIn(next.trim());
      if (found.value) yield* onLine({ ...found, value: found.value.replace(YAML_ANCHOR_OR_TAG, "") });
      else
        while (isBelow(lines[index + 1]))
          yield* onLine({ key: found.key, value: (lines[++index] ?? "").trim().replace(/^- /, "") });
      continue;
    }
    const block: string[] = [];
    while (indentOf(lines[index + 1] ?? "") > indentOf(line)) block.push((lines[++index] ?? "").trim());
    yield { key: found.key, value: block.join(found.value.startsWith("|") ? "\n" : " ") };
  }
}

function* matching(text: string, pattern: RegExp): Generator<Field> {
  for (const [, key = "", written = ""] of text.matchAll(pattern))
    yield* fieldsFor(key.trim(), written.trim());
}

/** In `<add key="Password" value="..."/>` and in Kubernetes's lists, one field names the next. */
export function named(fields: Field[]): Field[] {
  let name: string | undefined;
  return fields.map((field, index) => {
    if (/^value$/i.test(field.key)) return name ? { key: name, value: field.value } : field;
    const isName = /^(?:key|name)$/i.test(field.key);
    name = isName ? field.value : undefined;
    return isName && /^value$/i.test(fields[index + 1]?.key ?? "")
      ? { key: "name", value: field.value }
      : field;
  });
}

/** The word that marks a .netrc, as in `machine host login alice`. */
const NETRC_LOGIN = /(?:^|\s)login\s/;
/** `# note`, `; note` or `// note`, but not .npmrc's `//registry.npmjs.org/:_authToken=abc`. */
const COMMENT_LINE = /^[ \t]{0,40}(?:#|;|\/\/ ).*/gm;

export function fieldsIn(text: string): Field[] {
  const elements = text.includes("</")
    ? [...text.matchAll(ELEMENT)].flatMap(([, key = "", data, plain = ""]) =>
        [data ?? plain.trim(), unescapeXml(plain.trim())].map((value) => ({ key, value })),
      )
    : [];
  const isNetrc = NETRC_LOGIN.test(text);
  const scans = [
    byLine(text),
    matching(text, PAIR),
    text.includes(";") ? matching(text, SETTING) : [],
    matching(text, BY_COMMA),
    matching(text, BY_SPACE),
    // In a comment, what follows "password" is the next word of a sentence.
    [...matching(text.replace(COMMENT_LINE, ""), SPACED)].filter(
      ({ value }) => isNetrc || !isCommonWord(value),
    ),
    elements,
  ];
  return scans.flatMap((fields) => named([...fields])).filter(({ value }) => value);
}

/** The password in `https://alice:p@ss@host`, up to the last @ before the path. */
const URL_PASSWORD = /:\/\/[^\s:/]*:([^\s/]{1,1000})@/g;
/** A password with a slash that nobody escaped, as in `https://alice:a/b@host`. */
const URL_PASSWORD_WITH_SLASH = /:\/\/[^\s:/]*:([^\s@]{1,1000})@/g;
/**
 * The user in `https://alice@host` or `https://alice:abc@host`. The second group is set if a password
 * follows.
 */
const URL_USER = /:\/\/([^\s:/@]{1,1000})(:[^\s/@]{0,1000})?@/g;

/** What can stand before the `@` of a URL: a password, and a user name that may be a token. */
export function userInfoIn(text: string): Field[] {
  const passwords = [URL_PASSWORD, URL_PASSWORD_WITH_SLASH].flatMap((form) => [...text.matchAll(form)]);
  const users = [...text.matchAll(URL_USER)];
  return [
    ...passwords.map(([, value = ""]) => ({ key: "password", value })),
    // A long user name with no password, as in git's URLs, is more likely a token than a name.
    ...users.map(([, value = "", password]) => ({
      key: password || value.length < 12 ? "user" : "auth",
      value,
    })),
  ].flatMap(({ key, value }) => [value, percentDecoded(value)].map((each) => ({ key, value: each })));
}
