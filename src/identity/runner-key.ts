import { SignJWT } from "jose/jwt/sign";
import { createHash, createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { Fault } from "../base/fault";
import type { Claims } from "./claims";
import { jwtPayload } from "./jwt";

export { ISSUER } from "./jwt";

const CURVES: Record<string, string> = { prime256v1: "ES256", secp384r1: "ES384", secp521r1: "ES512" };

export interface RunnerKey {
  key: KeyObject;
  algorithm: string;
}

/** Captures the label, such as PRIVATE KEY, and the body. The END line must have the same label. */
const PEM_BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----([^-]*)-----END \1-----/g;

/** Undoes what pasting does to PEM: indentation, CRLF, blank lines, and newlines that became spaces or `\n`. */
export function tidyPem(text: string): string {
  const blocks = text.replace(/\\[rn]/g, "\n").matchAll(PEM_BLOCK);
  const wrap = (body: string): string => body.replace(/\s/g, "").replace(/.{1,64}/g, "$&\n");
  return [...blocks]
    .map(([, label = "", body = ""]) => `-----BEGIN ${label}-----\n${wrap(body)}-----END ${label}-----\n`)
    .join("");
}

function whyUnusable(text: string): string {
  if (text.includes("ENCRYPTED")) return "is protected by a passphrase";
  if (text.includes("OPENSSH PRIVATE")) return "is in OpenSSH's format, not PEM";
  if (/PUBLIC KEY|CERTIFICATE/.test(text) && !text.includes("PRIVATE KEY")) return "is the public half";
  return text.trim() ? "is not a whole PEM private key" : "is empty";
}

export const KINDS_OF_KEY = "P-256, P-384, P-521, Ed25519, or RSA of 2048 bits or more";

export function algorithmOf(key: KeyObject): string | undefined {
  const { namedCurve = "", modulusLength = 0 } = key.asymmetricKeyDetails ?? {};
  const isRsa = key.asymmetricKeyType === "rsa" && modulusLength >= 2048;
  return key.asymmetricKeyType === "ed25519" ? "EdDSA" : isRsa ? "RS256" : CURVES[namedCurve];
}

export function parseRunnerKey(text: string): RunnerKey {
  const unusable = (why: string): Fault =>
    new Fault("key", `the runner key ${why}`, "Make one with `jobguard keygen`.");
  let key: KeyObject;
  try {
    key = createPrivateKey(tidyPem(text));
  } catch {
    throw unusable(whyUnusable(text));
  }
  const algorithm = algorithmOf(key);
  if (!algorithm) throw unusable(`is not ${KINDS_OF_KEY}`);
  return { key, algorithm };
}

/** The public half in the one form that Vault takes. */
export function publicPem(key: KeyObject | string): string {
  return createPublicKey(key).export({ type: "spki", format: "pem" }).toString();
}

export function keyId(key: KeyObject | string): string {
  return createHash("sha256").update(publicPem(key)).digest("hex").slice(0, 16);
}

export function signJwt(
  { key, algorithm }: RunnerKey,
  claims: Claims,
  audience: string,
  now: Date,
): Promise<string> {
  return new SignJWT(jwtPayload(claims, audience, now))
    .setProtectedHeader({ alg: algorithm, typ: "JWT", kid: keyId(key) })
    .sign(key);
}
