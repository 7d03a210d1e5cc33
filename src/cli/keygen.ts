import { dirname, resolve } from "node:path";
import { createKey, existingKey } from "../admin/host/key";
import { optionalSettings, namedPolicy } from "../admin/policy/load";
import { Fault } from "../base/fault";
import { writeAll } from "../base/files";
import { findUser } from "../base/users";
import { credentialPath } from "../identity/credential";
import { keyId, publicPem } from "../identity/runner-key";
import { methodOf } from "../stores/vault/applicant";
import { JSON_FLAG, note, POLICY_FLAG, sayJson, type Register } from "./context";

interface Options {
  user?: string;
  public?: boolean;
  policy?: string;
  json?: boolean;
}

export const keygen: Register = (program, { env }) => {
  program
    .command("keygen")
    .description("make the runner key, and print its public half")
    .argument("[file]", "where to write it (default: the policy's vault.auth.key)")
    .option("--user <name>", "the runner's user, who must own the key")
    .option("--public", "print the public half of the key that is there, and make none")
    .option(...POLICY_FLAG)
    .option(...JSON_FLAG)
    .action((file: string | undefined, options: Options) => {
      const folder = dirname(resolve(namedPolicy(env, options.policy).path));
      const settings = file ? undefined : { ...optionalSettings(env, options.policy), folder };
      const path =
        file ?? (settings && methodOf(settings) !== "transit" ? credentialPath(settings) : undefined);
      if (!path) throw new Fault("usage", "the policy's login method has no key", "Name the file to write.");
      const privateKey = options.public
        ? existingKey(path)
        : createKey(path, options.user ? findUser(options.user) : undefined);
      if (options.json)
        return sayJson({ file: path, kid: keyId(privateKey), publicKey: publicPem(privateKey) });
      if (!options.public)
        note(
          `Wrote key ${keyId(privateKey)} to ${path}. Give Vault its public half with \`jobguard vault setup\`.`,
        );
      writeAll(1, publicPem(privateKey));
    });
};
