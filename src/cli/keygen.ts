import { chownSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { newKey } from "../admin/init";
import { causeOf, errorCode, Fault } from "../base/fault";
import { writeAll } from "../base/files";
import { credentialPath } from "../identity/credential";
import { keyId, publicPem } from "../identity/runner-key";
import { findUser } from "../base/users";
import {
  JSON_FLAG,
  note,
  optionalSettings,
  POLICY_FLAG,
  policyPath,
  sayJson,
  type Register,
} from "./context";

export const keygen: Register = (program, { env }) => {
  program
    .command("keygen")
    .description("make the runner key, and print its public half")
    .argument("[file]", "where to write it (default: the policy's vault.auth.key)")
    .option("--user <name>", "the runner's user, who must own the key")
    .option(...POLICY_FLAG)
    .option(...JSON_FLAG)
    .action((file: string | undefined, options: { user?: string; policy?: string; json?: boolean }) => {
      const folder = dirname(resolve(policyPath(env, options.policy)));
      const path = file ?? credentialPath({ ...optionalSettings(env, options.policy), folder });
      if (!path) throw new Fault("usage", "the policy's login method has no key", "Name the file to write.");
      const owner = options.user ? findUser(options.user) : undefined;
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
      if (options.json)
        return sayJson({ file: path, kid: keyId(privateKey), publicKey: publicPem(privateKey) });
      note(
        `Wrote key ${keyId(privateKey)} to ${path}. Give Vault its public half with \`jobguard vault setup\`.`,
      );
      writeAll(1, publicPem(privateKey));
    });
};
