// How a piece of a secret is judged: by the key that it stands under, and by how it looks.

/** `dbPassword`, `DB_PASSWORD` and `db.password` are all `db`, `password`. */
const wordsOf = (key: string): string[] =>
  key
    .replace(/([a-z\d])([A-Z])/g, "$1 $2")
    .toLowerCase()
    .match(/[a-z]+/g) ?? [];

const SURE_WORD =
  /(?:password|passwd|passphrase|pwd|secret|token|credential)s?$|^(?:pass|pw|requirepass|masterauth|psk|pin|bearer)$/;
/** These also name things that are no secret, as in `auth: basic` or `key: name`. */
const LIKELY_WORD =
  /^(?:(?:api|access|account|app|private|secret|license)?key|auth|authorization|basic|sig|signature|salt|cookie|session)$/;
/** A key that ends so says something about a secret, as `token_uri` and `password_file` do, or names a place. */
const ABOUT_WORD =
  /^(?:ur[il]|endpoint|host|hostname|server|address|region|file|path|dir|type|enabled|method|mode|provider|ttl|length|expiry|expiration|email|image)$/;

/** `DB_PASSWORD` and `SECRET_KEY` are sure. `TOKEN_ISSUER` and `PASSWORD_PROD` only speak of a secret, and may be one. */
export function kindOfKey(key: string): "secret" | "likely" | "harmless" | "plain" {
  const words = wordsOf(key.slice(-100));
  const last = words.at(-1) ?? "";
  if (ABOUT_WORD.test(last)) return "harmless";
  if (/^(?:id|name|user|username)$/.test(last)) return "plain";
  const speaksOfOne = words.some((word) => SURE_WORD.test(word));
  if ((SURE_WORD.test(last) && last !== "secrets") || (speaksOfOne && last === "key")) return "secret";
  return speaksOfOne || words.some((word) => LIKELY_WORD.test(word)) ? "likely" : "plain";
}

/** A host's name or a path on a disk. */
export const isPlace = (text: string): boolean =>
  /^[\w-]+(?:\.[\w-]+)*\.[a-z]{2,6}$|^[.~]?(?:\/[a-z._-][a-z\d._-]{0,14})+\/?$/.test(text);

/** It has a vowel for every five letters, and no five consonants in a row. */
const isPronounceable = (word: string): boolean =>
  (word.match(/[aeiouy]/gi)?.length ?? 0) * 5 >= word.length && !/[^aeiouy]{5}/i.test(word);

/**
 * Whether less than 60% of it reads as words. `Zx9kQ2mPv7Lw` and a UUID are random. `MyDatabase1`, `eu-west-1`,
 * a date and an address are not.
 */
export function looksRandom(text: string): boolean {
  if (text.length < 8 || /\s/.test(text) || /^\d{4}-\d\d-\d\d(?:T[\d:.+-]+Z?)?$/.test(text)) return false;
  const sample = text.slice(0, 200);
  const pieces = sample.match(/[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+/g) ?? [];
  const size = pieces.join("").length;
  if (size < 8) return false;
  if (pieces.every((piece) => /\d/.test(piece))) return /\d{16}/.test(sample);
  const isName = /^[a-z\d]{1,7}(?:[._/-][a-z\d]{1,7})+$/i.test(sample) && size < 16;
  // Hex spells words such as `dead` and `face` by chance.
  const words = /^[\da-f-]+$/i.test(sample)
    ? []
    : pieces.filter((piece) => /^\D{4}/.test(piece) && piece.length <= 14 && isPronounceable(piece));
  const hasScatteredDigits = /\d[a-z]+\d+[a-z]+\d/i.test(sample);
  return !isName && !isPlace(sample) && (hasScatteredDigits || words.join("").length < 0.6 * size);
}

/** One plain word, such as `admin`, `production` or `Config`, which logs are full of. */
export const isCommonWord = (text: string): boolean =>
  /^(?:[A-Z]?[a-z]{2,12}|[A-Z]{2,12})$/.test(text) && isPronounceable(text);

/** `true`, `null` or a small number. No secret is one, and its mask would hide half the log. */
export const isLiteral = (text: string): boolean =>
  /^(?:true|false|null|True|False|None|TRUE|FALSE|NULL|-?\d{1,2}(?:\.\d)?),?$/.test(text);
