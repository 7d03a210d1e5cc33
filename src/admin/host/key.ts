import { generateKeyPairSync } from "node:crypto";
import { chownSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf, errorCode, Fault } from "../../base/fault";
import type { User } from "../../base/users";

export const newKey = (): string =>
  generateKeyPairSync("ec", { namedCurve: "P-256" })
    .privateKey.export({ type: "pkcs8", format: "pem" })
    .toString();

export function createKey(path: string, owner: User | undefined): string {
  const privateKey = newKey();
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, privateKey, { mode: 0o600, flag: "wx" });
  } catch (error) {
    if (errorCode(error) === "EEXIST")
      throw new Fault(
        "key",
        `${path} exists, and a key is never overwritten`,
        "To rotate, name another file: see docs/vault.md.",
      );
    throw new Fault("key", `cannot write ${path}: ${causeOf(error)}`);
  }
  if (owner) chownSync(path, owner.uid, owner.gid);
  return privateKey;
}
