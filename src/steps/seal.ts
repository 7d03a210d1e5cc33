import { compactDecrypt } from "jose/jwe/compact/decrypt";
import { CompactEncrypt } from "jose/jwe/compact/encrypt";
import { createCipheriv, createDecipheriv, pbkdf2Sync, randomBytes } from "node:crypto";
import { Fault } from "../base/fault";
import { dig, digText, parseJson } from "../base/json";

const [ALGORITHM, CIPHER, ROUNDS, VERSION] = ["PBES2-HS512+A256KW", "A256GCM", 210_000, 1];

/** Passphrases by the name that a sealed value's header gives them. */
export type Keys = Record<"passphrase" | "run", string | undefined>;

const NO_KEY = "Set JOBGUARD_PASSPHRASE, or run_key: true on the job's rule.";
const unopened = (): Fault => new Fault("secret", "cannot unseal: the key is wrong, or the text was changed");

function firstKey({ passphrase, run }: Keys): [name: string, key: string] {
  if (passphrase) return ["passphrase", passphrase];
  if (run) return ["run", run];
  throw new Fault("usage", "there is no key", NO_KEY);
}

export function seal(value: Buffer, keys: Keys): Promise<string> {
  const [kid, key] = firstKey(keys);
  // GitHub masks whatever starts as a header with `alg`, `typ`, `kid` or `x5t` first does, and drops such an output.
  return new CompactEncrypt(value)
    .setProtectedHeader({ enc: CIPHER, alg: ALGORITHM, kid, jobguard: VERSION })
    .setKeyManagementParameters({ p2c: ROUNDS })
    .encrypt(Buffer.from(key));
}

export async function unseal(sealed: string, keys: Keys): Promise<Buffer> {
  const text = sealed.replace(/\s/g, "");
  if (text.startsWith("U2FsdGVkX1"))
    throw new Fault(
      "secret",
      "this is OpenSSL's format, which is not authenticated",
      "Pass --openssl to accept it.",
    );
  const parts = text.split(".");
  const header = parseJson(Buffer.from(parts[0] ?? "", "base64url").toString());
  if (Number(dig(header, "jobguard")) > VERSION)
    throw new Fault("secret", "this was sealed by a newer jobguard");
  // base64 has spare bits in its last character, and a change there must count too.
  const canonical = parts.every((part) => Buffer.from(part, "base64url").toString("base64url") === part);
  if (parts.length !== 5 || !canonical || dig(header, "jobguard") !== VERSION) {
    throw new Fault(
      "secret",
      "cannot unseal: this is not a sealed value, or it was changed",
      "An output that holds a masked text arrives empty.",
    );
  }
  const needed = digText(header, "kid") === "run" ? "run" : "passphrase";
  const key = keys[needed];
  if (!key)
    throw new Fault(
      "usage",
      `this was sealed with ${needed === "run" ? "a run's key" : "a passphrase"}, and there is none here`,
      NO_KEY,
    );
  const options = {
    keyManagementAlgorithms: [ALGORITHM],
    contentEncryptionAlgorithms: [CIPHER],
    maxPBES2Count: ROUNDS,
  };
  const { plaintext } = await compactDecrypt(text, Buffer.from(key), options).catch(() =>
    Promise.reject(unopened()),
  );
  return Buffer.from(plaintext);
}

const MAGIC = Buffer.from("Salted__");

/** The defaults of `openssl enc -pbkdf2`. */
function opensslKey(keys: Keys, salt: Buffer): [key: Buffer, iv: Buffer] {
  const derived = pbkdf2Sync(firstKey(keys)[1], salt, 10_000, 48, "sha256");
  return [derived.subarray(0, 32), derived.subarray(32)];
}

/** In lines of 64 characters, which is what `openssl enc -a` reads. */
export function sealForOpenssl(value: Buffer, keys: Keys): string {
  const salt = randomBytes(8);
  const cipher = createCipheriv("aes-256-cbc", ...opensslKey(keys, salt));
  return Buffer.concat([MAGIC, salt, cipher.update(value), cipher.final()])
    .toString("base64")
    .replace(/.{64}(?=.)/g, "$&\n");
}

export function unsealFromOpenssl(sealed: string, keys: Keys): Buffer {
  const bytes = Buffer.from(sealed, "base64");
  if (bytes.length < 32 || !bytes.subarray(0, 8).equals(MAGIC))
    throw new Fault("secret", "cannot unseal: this is not what `openssl enc -salt -a` writes");
  const decipher = createDecipheriv("aes-256-cbc", ...opensslKey(keys, bytes.subarray(8, 16)));
  try {
    return Buffer.concat([decipher.update(bytes.subarray(16)), decipher.final()]);
  } catch {
    throw unopened();
  }
}
