import { isPlace, readsAsName } from "./judge";
import { fieldsFor, type Field } from "./scan";

// Passwords that no key names: only their place in an address or on a command line tells them.

/**
 * `user:PASSWORD@rest` or `user/PASSWORD@rest` with no scheme, as Go's drivers, Snowflake and Oracle write a login.
 * The user can be an e-mail address.
 * Captures the password, up to the last @, and the rest.
 */
const LOGIN_AT =
  /(?<![^\s="'])(?:oracle:|jdbc:[\w:]{1,40}:)?(?:[\w.+-]{1,64}@[\w-]{1,63}\.[\w.-]{1,64}(?=:)|[\w.$#-]{1,64})([:/])(?!\/\/)(\S{1,200})@([^\s@]{0,200})/g;
/** What follows the @ only in a database's address: `db:1521`, `//db/x`, `tcp(db)` or `(DESCRIPTION=`. */
const DATABASE = /^(?:[\w.-]+:\d|\/|\w*\()/;
/** `account/db`. After `owner/name@` that could also be a branch. */
const HOST_AND_PATH = /^[\w.-]+\/\w/;
/** Lower-case words with marks between them, such as `setup-node`, `cache/restore` or `first.last`. */
const isPlainName = (text: string): boolean => /^[a-z]+(?:[._/+-][a-z]+)*$/.test(text) && readsAsName(text);

function* inAddresses(text: string): Generator<Field> {
  if (!text.includes("@")) return;
  for (const [whole, mark, written = "", rest = ""] of text.matchAll(LOGIN_AT)) {
    if (whole.includes("://") || rest.startsWith("sha256:")) continue;
    const isSure = DATABASE.test(rest) || (mark === ":" && HOST_AND_PATH.test(rest));
    // `actions/checkout@v4` and `mailto:alice@example.com` have the same shape.
    if (isSure || !isPlainName(written)) yield* fieldsFor("password", written);
  }
}

/** A word of a command, in quotes or not. */
const WORD = String.raw`"[^"\n]{1,200}"|'[^'\n]{1,200}'|[^\s"']{1,200}`;

/** A short flag is a password's only for some programs: `-p` is also a port, a profile and `mkdir`'s parents. */
const SHORT_FLAGS: [programs: string, flag: string][] = [
  [String.raw`mysql\w*|mariadb[\w-]*|7za?|(?:un)?rar`, "-p"],
  [String.raw`sshpass|mongo\w*|login|cqlsh`, "-p ?"],
  ["sqlcmd|bcp|(?:un)?zip|ipmitool|mosquitto_[ps]ub", "-P ?"],
  ["curl", String.raw`-[a-zA-Z]{1,6}u ["']?[\w.@\\/-]{1,64}:`],
  ["redis-cli|valkey-cli", "-a "],
  [String.raw`ldap[a-z]+`, "-w ?"],
];

const BY_PROGRAM = SHORT_FLAGS.map(([programs, flag]) => ({
  program: new RegExp(String.raw`\b(?:${programs})\b`),
  password: new RegExp(String.raw`(?<=\s)${flag}(?!-|assword)(${WORD})`, "g"),
}));

/** Each captures a password, whatever the program. */
const ANYWHERE = [
  // curl's `-u alice:PASSWORD`, and Samba's `-U alice%PASSWORD`.
  new RegExp(
    String.raw`(?<!\S)(?:-[uU] ?|--(?:proxy-)?user[ =])["']?[\w.@\\/-]{1,64}[:%](?!\d+(?!\S))(${WORD})`,
    "g",
  ),
  // `--pass PASSWORD`, keytool's `-storepass PASSWORD`, and OpenSSL's `-passin pass:PASSWORD`.
  new RegExp(
    String.raw`(?<!\S)(?:--?(?:(?:src|dest)?(?:store|key))?(?:pass|pwd?|passphrase) (?!-)|pass:)(${WORD})`,
    "g",
  ),
  new RegExp(String.raw`\bidentified (?:with \w+ )?by (${WORD})`, "gi"),
];

/** `-pPASSWORD` among options that are kept without their program. `-p8080:80` and `-print` are none. */
const ATTACHED_TO_P = new RegExp(String.raw`(?<!\S)-p(?![\d:./]+(?:tcp|udp)?(?!\S))(${WORD})`, "g");

function* onCommandLines(text: string): Generator<Field> {
  // A short flag counts only after its program's name, and not in `mkdir -p out && az login`.
  const ofPrograms = BY_PROGRAM.flatMap(({ program, password }) => {
    const at = text.search(program);
    return at < 0 ? [] : [...text.slice(at).matchAll(password)];
  });
  for (const [, written = ""] of [
    ...ofPrograms,
    ...ANYWHERE.flatMap((pattern) => [...text.matchAll(pattern)]),
  ])
    // The shell's own marks can follow a password, as in `$(mysql -pPASSWORD);`.
    for (const each of new Set([written, written.replace(/[);`&|].*/, "")]))
      yield* fieldsFor("password", each);
  for (const [, written = ""] of text.matchAll(ATTACHED_TO_P))
    if (!isPlainName(`p${written}`.replace(/=.*/, "")) && !isPlainName(written) && !isPlace(written))
      yield* fieldsFor("password", written);
}

/** An id and its secret, or two halves of one: `Kq9zXw2p Ab3dEfgh`. */
const TWO_WORDS = /^([^\s:;,|]{1,200})[\s:;,|]{1,40}([^\s:;,|]{1,200})$/;
/** `scott/PASSWORD`, which is Oracle's login to its default database. */
const USER_AND_WORD = /^([a-z_]{2,30})\/([^\s/@]{8,64})$/;

/** Eight random characters often look like a word. Beside only one other, any that is not plainly a name counts. */
function ofPair(line: string): Field[] {
  const words = (TWO_WORDS.exec(line) ?? USER_AND_WORD.exec(line))?.slice(1) ?? [];
  return words
    .filter((word) => word.length >= 8 && !isPlace(word) && !readsAsName(word))
    .map((value) => ({ key: "password", value }));
}

/** `pairs` are the lines that may be nothing but two words. */
export function passwordsIn(text: string, pairs: string[]): Field[] {
  const lines = text
    .replace(/\\\r?\n/g, " ")
    .split("\n")
    .filter((line) => !/^\s*#/.test(line));
  return [
    ...inAddresses(text),
    ...lines.flatMap((line) => [...onCommandLines(line)]),
    ...pairs.flatMap(ofPair),
  ];
}
