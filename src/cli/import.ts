import { resolve } from "node:path";
import { Document } from "yaml";
import { personalSession } from "../admin/vault/session";
import { writeAll } from "../base/files";
import { printYaml } from "../policy/print-yaml";
import { importDocuments } from "../youshallnotpass/import";
import { JSON_FLAG, note, sayJson, type Register } from "./context";

export const importCommand: Register = (program, { env }) => {
  program
    .command("import")
    .description("turn another tool's settings into a policy")
    .command("youshallnotpass")
    .description("print a policy from its documents in Vault, with VAULT_ADDR and VAULT_TOKEN")
    .option("--vault-root <mount>", "its KV v1 mount", env.YOUSHALLNOTPASS_VAULT_ROOT || "cicd")
    .option(...JSON_FLAG)
    .action(async (options: { vaultRoot: string; json?: boolean }) => {
      const session = personalSession({ folder: resolve("."), vault: { allow_http: true } }, env);
      const { allow, notes } = await importDocuments(session, options.vaultRoot.replace(/\/$/, ""));
      const policy = printYaml(
        new Document({ version: 1, pool: "default", allow }, { aliasDuplicateObjects: false }),
      );
      if (options.json) return sayJson({ policy, notes });
      writeAll(1, policy);
      note("These need your attention:", ...notes.map((text) => `- ${text}`));
    });
};
