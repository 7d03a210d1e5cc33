// How a piece of a secret is judged: by the key that it stands under, and by how it looks.

/** `dbPassword`, `DB_PASSWORD` and `db.password` are all `db`, `password`. */
const wordsOf = (key: string): string[] =>
  key
    .replace(/([a-z\d])([A-Z])/g, "$1 $2")
    .toLowerCase()
    .match(/[a-z]+/g) ?? [];

/**
 * A word that names a secret. The long ones may end another word, as in `dbpassword` or `apitokens`. The
 * short ones must stand alone: `pin` counts, and `spin` does not.
 */
const SURE_WORD =
  /(?:password|passwd|passphrase|pwd|secret|token|credential)s?$|^(?:pass|pw|requirepass|masterauth|psk|pin|bearer)$/;
/** These also name things that are no secret, as in `auth: basic` or `key: name`. */
const LIKELY_WORD =
  /^(?:(?:api|access|account|app|private|secret|license)?key|auth|authorization|basic|sig|signature|salt|cookie|session)$/;
/** The last word of a key that describes a secret or names a place, as in `password_file` or `db_host`. */
const ABOUT_WORD =
  /^(?:ur[il]|endpoint|host|hostname|server|address|region|file|path|dir|type|enabled|method|mode|provider|ttl|length|expiry|expiration|email|image)$/;
/** The last word of a key that says who or which, as in `client_id` or `secret_name`. */
const IDENTITY_WORD = /^(?:id|name|user|username)$/;

/** `DB_PASSWORD` and `SECRET_KEY` are sure. `TOKEN_ISSUER` and `PASSWORD_PROD` only speak of a secret, and may be one. */
export function kindOfKey(key: string): "secret" | "likely" | "harmless" | "plain" {
  const words = wordsOf(key.slice(-100));
  const last = words.at(-1) ?? "";
  if (ABOUT_WORD.test(last)) return "harmless";
  if (IDENTITY_WORD.test(last)) return "plain";
  const speaksOfOne = words.some((word) => SURE_WORD.test(word));
  const endsInSureWord = SURE_WORD.test(last) && last !== "secrets";
  if (endsInSureWord || (speaksOfOne && last === "key")) return "secret";
  return speaksOfOne || words.some((word) => LIKELY_WORD.test(word)) ? "likely" : "plain";
}

/** Such as `db.example.com`. */
const HOST_NAME = /^[\w-]+(?:\.[\w-]+)*\.[a-z]{2,6}$/;
/** Short lower-case names, as in `/etc/ssl/ca.pem` or `~/.ssh`. Base64 such as `/Zx9k/Q2mP` is no path. */
const DISK_PATH = /^[.~]?(?:\/[a-z._-][a-z\d._-]{0,14})+\/?$/;

export const isPlace = (text: string): boolean => HOST_NAME.test(text) || DISK_PATH.test(text);

/** It has a vowel for every five letters, and no five consonants in a row. */
const isPronounceable = (word: string): boolean =>
  (word.match(/[aeiouy]/gi)?.length ?? 0) * 5 >= word.length && !/[^aeiouy]{5}/i.test(word);

/** Such as `2024-05-01` or `2024-05-01T09:30:00Z`. */
const ISO_DATE = /^\d{4}-\d\d-\d\d(?:T[\d:.+-]+Z?)?$/;
/** Cuts `myDBHost12` into `my`, `DB`, `Host` and `12`. */
const WORD_OR_NUMBER = /[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+/g;
/** Sixteen digits in a row, as in a card number. A phone number or a timestamp in milliseconds has fewer. */
const LONG_NUMBER = /\d{16}/;
/** Short pieces with punctuation between them, as in `eu-west-1` or `k8s/prod`. */
const JOINED_NAME = /^[a-z\d]{1,7}(?:[._/-][a-z\d]{1,7})+$/i;
const HEX_OR_UUID = /^[\da-f-]+$/i;
/** Digits in three places among letters, as in `9kQ2mPv7`. A name such as `base64url2` has fewer. */
const SCATTERED_DIGITS = /\d[a-z]+\d+[a-z]+\d/i;

/** 4 to 14 letters that can be pronounced: `Database`, but not `Pv` or `xkcd`. */
const readsAsWord = (piece: string): boolean =>
  /^\D{4}/.test(piece) && piece.length <= 14 && isPronounceable(piece);

/**
 * Whether less than 60% of it reads as words. `Zx9kQ2mPv7Lw` and a UUID are random. `MyDatabase1`, `eu-west-1`,
 * a date and an address are not.
 */
export function looksRandom(text: string): boolean {
  if (text.length < 8 || /\s/.test(text) || ISO_DATE.test(text)) return false;
  const sample = text.slice(0, 200);
  const pieces = sample.match(WORD_OR_NUMBER) ?? [];
  const size = pieces.join("").length;
  if (size < 8) return false;
  if (pieces.every((piece) => /\d/.test(piece))) return LONG_NUMBER.test(sample);
  const isName = JOINED_NAME.test(sample) && size < 16;
  // Hex spells words such as `dead` and `face` by chance.
  const words = HEX_OR_UUID.test(sample) ? [] : pieces.filter(readsAsWord);
  const hasScatteredDigits = SCATTERED_DIGITS.test(sample);
  return !isName && !isPlace(sample) && (hasScatteredDigits || words.join("").length < 0.6 * size);
}

/** For each letter from a to z, those that hardly ever follow it in an English word or a technical name. */
const RARE_AFTER = (
  "aoq cfghknpqvwxz bfgjmnpvwxz cfhkqtxz z bcdghjkmnpqvwxz bcdfjkpqvwxz bcdfghjkpqvxz hijwy bcdfghjklmnpqrtvwxyz " +
  "bcghjkmqrvxz hjnqrxz cdfghjkqrtvwxz hrwxz jq bcfjknqvwxz abcdefghijkmnopqrstvwxyz jqxz jrvxz djkqvxz " +
  "hjkquvwyz bcdfghjklmnpqrstvwxz bcfgjkmpqtuvwxyz bdfgjklmnoqrsuvwxz dghjkquvxy bcdfghjklmnpqrstuvwx"
).split(" ");

function hasUsualLetters(word: string): boolean {
  const letters = [...word.toLowerCase()];
  const rare = letters.filter((letter, index) =>
    RARE_AFTER[(letters[index - 1] ?? "").charCodeAt(0) - "a".charCodeAt(0)]?.includes(letter),
  );
  // Where two words are joined, as in `webhookrunner`, any two letters can meet.
  return rare.length <= (word.length > 8 ? 1 : 0);
}

/** Words with a number after each at most, as in `eu-west-1`, `deployer01` or `BuildServer`. */
const NAME_SEGMENT = /^(?:[a-z]*|[A-Z]*|[a-z]*(?:[A-Z][a-z]{2,})+)\d*$/;

/** `v1.22.333`, `10.0.0.12` or `20270104`. */
const VERSION_OR_DAY = /^(?:v?\d+(?:[.-]\d+)+|20\d\d[01]\d[0-3]\d)$/;

/** Whether it reads as a name, a version or a date. This is stricter than not looking random, which suits longer texts. */
export function readsAsName(text: string): boolean {
  const words = (text.match(WORD_OR_NUMBER) ?? []).filter((piece) => /^\D{4}/.test(piece));
  const segments = text.split(/[._/+@-]/);
  if (ISO_DATE.test(text) || VERSION_OR_DAY.test(text)) return true;
  const isJoined = segments.length > 1 && /^[a-z\d._/@-]+$/.test(text);
  if (isJoined && JOINED_NAME.test(text)) return true;
  return (
    segments.every((segment) => NAME_SEGMENT.test(segment)) &&
    (words.length > 0 || isJoined) &&
    words.every((word) => /[aeiouy]/i.test(word) && hasUsualLetters(word))
  );
}

/** One plain word, such as `admin`, `production` or `Config`, which logs are full of. */
export const isCommonWord = (text: string): boolean =>
  /^(?:[A-Z]?[a-z]{2,12}|[A-Z]{2,12})$/.test(text) && isPronounceable(text);

/** `true`, `null` or a small number such as `42`. No secret is one, and its mask would hide half the log. */
export const isLiteral = (text: string): boolean =>
  /^(?:true|false|null|True|False|None|TRUE|FALSE|NULL|-?\d{1,2}(?:\.\d)?),?$/.test(text);

/** Control characters that text does not have, such as NUL or ESC. Tabs and line breaks do not count. */
export const hasBinaryControls = (text: string): boolean => /[\0-\x08\x0e-\x1f]/.test(text);
