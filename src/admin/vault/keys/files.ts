import { createPublicKey, X509Certificate } from "node:crypto";
import { existsSync, readdirSync } from "node:fs";
import { hostname } from "node:os";
import { join, parse } from "node:path";
import { causeOf, Fault } from "../../../base/fault";
import { readText } from "../../../base/files";
import { credentialPath } from "../../../identity/credential";
import {
  algorithmOf,
  keyId,
  KINDS_OF_KEY,
  parseRunnerKey,
  publicPem,
  tidyPem,
} from "../../../identity/runner-key";
import type { Settings } from "../../../policy/policy";
import { settingFile } from "../../../policy/values";

/** A public key that set-up was given. */
export interface NamedKey {
  id: string;
  pem: string;
  name: string;
}

export const namedKey = (pem: string, name: string): NamedKey => ({
  id: keyId(pem),
  pem: publicPem(pem),
  name,
});

const BEFORE_BLOCK = /(?=-----BEGIN )/;

/** OpenSSL puts the curve before a private key, and a certificate can be followed by those of its issuers. */
const isBesideAKey = (block: string, index: number): boolean =>
  block.startsWith("-----BEGIN EC PARAMETERS") ||
  (index > 0 && block.startsWith("-----BEGIN CERTIFICATE") && new X509Certificate(block).ca);

/** Every key in the file, under the file's name. No key is passed over, since a host would then be locked out. */
export function keysInFile(path: string, takesPrivate = true): NamedKey[] {
  const text = readText(path, "the public key", "key");
  if (!takesPrivate && text.includes("PRIVATE KEY"))
    throw new Fault(
      "key",
      `${path} holds a private key`,
      "If others can have read it, make a new key. `jobguard keygen --public FILE` prints the half that belongs here.",
    );
  const blocks = tidyPem(text).split(BEFORE_BLOCK).filter(Boolean);
  let keys: NamedKey[] = [];
  try {
    keys = blocks
      .filter((...each) => !isBesideAKey(each[0], each[1]))
      .map((pem) => namedKey(pem, parse(path).name));
  } catch {
    // OpenSSL's own words would not help.
  }
  if (keys.length === 0) throw new Fault("key", `${path} is not a PEM key`, "`jobguard keygen` prints one.");
  const edges = text.match(/-(?:BEGIN|END) /g) ?? [];
  if (edges.length !== 2 * blocks.length || /^(?:ssh|ecdsa)-\S+ AAAA/m.test(text))
    throw new Fault("key", `${path} has a key that is not whole, or not PEM`);
  return keys;
}

export function expectUsable(keys: NamedKey[], algorithms: string[]): void {
  for (const { id, name, pem } of keys) {
    const algorithm = algorithmOf(createPublicKey(pem));
    if (!algorithm) throw new Fault("key", `the key ${id} (${name}) is not ${KINDS_OF_KEY}`);
    if (algorithms.length > 0 && !algorithms.includes(algorithm))
      throw new Fault(
        "key",
        `the key ${id} (${name}) signs with ${algorithm}, and the mount takes only ${algorithms.join(", ")}`,
        "Use a key of that kind, or add its algorithm to the mount's jwt_supported_algs.",
      );
  }
}

/** What a folder in git has beside its keys. */
const NO_KEY_FILE = /^\.|^README(?:\.txt)?$|\.md$/i;

export function keysInFolder(folder: string): NamedKey[] {
  let names: string[];
  try {
    names = readdirSync(folder).sort();
  } catch (error) {
    throw new Fault("key", `cannot read the folder of keys ${folder}: ${causeOf(error)}`);
  }
  return names
    .filter((name) => !NO_KEY_FILE.test(name))
    .flatMap((name) => keysInFile(join(folder, name), false));
}

/** The runner key on this host, if there is one. */
export function hostsKey(settings: Settings): NamedKey | undefined {
  const path = credentialPath(settings);
  if (!path || !existsSync(path)) return undefined;
  return namedKey(publicPem(parseRunnerKey(settingFile(settings, path, "the key", "key")).key), hostname());
}

const KEY_ID = /^[\da-f]{16}$/i;

export const idsOf = (idOrFile: string): string[] =>
  KEY_ID.test(idOrFile) && !existsSync(idOrFile)
    ? [idOrFile.toLowerCase()]
    : keysInFile(idOrFile).map(({ id }) => id);
