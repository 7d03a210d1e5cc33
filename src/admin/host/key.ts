import { generateKeyPairSync, type KeyObject } from "node:crypto";
import { closeSync, fchownSync, fsyncSync, mkdirSync, openSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { causeOf, errorCode, Fault } from "../../base/fault";
import { decodeText } from "../../base/text";
import type { User } from "../../base/users";
import { parseRunnerKey } from "../../identity/runner-key";
import { inItsFolder, readJobsFile, withinOwners } from "../../system/trusted";

const newKey = (): string =>
  generateKeyPairSync("ec", { namedCurve: "P-256" })
    .privateKey.export({ type: "pkcs8", format: "pem" })
    .toString();

/** The key's folder may be a job's, as for `consume_key`, so its owner is changed by the open file and not by name. */
export function createKey(path: string, owner: User | undefined): string {
  const privateKey = newKey();
  const folder = withinOwners(dirname(path));
  try {
    mkdirSync(folder, { recursive: true });
    const fd = inItsFolder(join(folder, basename(path)), (place) => openSync(place, "wx", 0o600));
    writeFileSync(fd, privateKey);
    if (owner) fchownSync(fd, owner.uid, owner.gid);
    fsyncSync(fd);
    closeSync(fd);
  } catch (error) {
    if (errorCode(error) === "EEXIST")
      throw new Fault(
        "key",
        `${path} exists, and a key is never overwritten`,
        "`jobguard keygen --public` prints its public half. To replace it, name another file: see docs/keys.md.",
      );
    throw new Fault("key", `cannot write ${path}: ${causeOf(error)}`);
  }
  return privateKey;
}

export function existingKey(path: string): KeyObject {
  const bytes = readJobsFile(path);
  if (!bytes) throw new Fault("key", `there is no key at ${path}`, "Without --public, this makes one.");
  return parseRunnerKey(decodeText(bytes) ?? "").key;
}
