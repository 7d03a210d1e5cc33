import { createHash, createPublicKey, ECDH } from "node:crypto";
import * as v from "valibot";
import { Fault } from "../../../base/fault";
import { digList, digText, parseJson } from "../../../base/json";
import { inertJson } from "../../../base/text";
import { keyId, publicPem } from "../../../identity/runner-key";
import type { Browser } from "../browser";
import { ownerIn, POLICIES, policyName } from "../marks";

// The login mount's own list says which keys Vault trusts. What it cannot hold, the keys' names and which of them were
// retired, is in the comments of a Vault policy that grants nothing: set-up's token may write those, but no secrets.

const entry = v.object({
  version: v.literal(1),
  id: v.string(),
  name: v.optional(v.string()),
  added: v.optional(v.string()),
  retired: v.optional(v.string()),
  /** Retired only since the folder of `--keys` lacked it, which may therefore bring it back. */
  byFolder: v.optional(v.literal(true)),
  pem: v.optional(v.string()),
});

export type KeyEntry = v.InferOutput<typeof entry>;

export const recordPath = (mount: string): string => POLICIES + policyName(mount, "keys");

export const recordText = (entries: KeyEntry[]): string =>
  entries
    .map(({ version, id, name, added, retired, byFolder, pem }) => ({
      version,
      id,
      name,
      added,
      retired,
      byFolder,
      pem,
    }))
    .map((each) => `# ${inertJson(JSON.stringify(each))}\n`)
    .join("");

export async function readRecord(browser: Browser, mount: string): Promise<KeyEntry[]> {
  const text = digText(await browser.read(recordPath(mount)), "policy") ?? "";
  if (ownerIn(text)?.mount !== mount) return [];
  const lines = text
    .split("\n")
    .slice(1)
    .filter((line) => line.trim());
  const parsed = v.safeParse(
    v.array(entry),
    lines.map((line) => parseJson(line.slice(1))),
  );
  if (parsed.success) return parsed.output;
  throw new Fault(
    "store",
    `cannot read the record of keys in ${recordPath(mount)}`,
    "A later jobguard wrote it, or someone edited it. If you delete it, the keys lose their names, and retired ones are forgotten.",
  );
}

/**
 * Vault wants at least one key, so a pool with none lists this. Its point on the curve comes from a hash, and so nobody
 * has its private half.
 */
export function nobodysKey(): string {
  const x = createHash("sha256").update("jobguard: no key").digest();
  const point = Buffer.from(ECDH.convertKey(Buffer.concat([Buffer.of(2), x]), "prime256v1"));
  const key = {
    kty: "EC",
    crv: "P-256",
    x: x.toString("base64url"),
    y: point.subarray(33).toString("base64url"),
  };
  return createPublicKey({ key, format: "jwk" }).export({ type: "spki", format: "pem" }).toString();
}

/** The keys that a mount's configuration trusts, by id. */
export function trustedBy(config: unknown): Map<string, string> {
  const pems = digList(config, "jwt_validation_pubkeys").map((pem) => publicPem(String(pem)));
  const none = nobodysKey();
  return new Map(pems.filter((pem) => pem !== none).map((pem) => [keyId(pem), pem]));
}
