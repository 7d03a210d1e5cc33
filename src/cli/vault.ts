import type { Command } from "commander";
import { namedPolicy, trustedPolicy } from "../admin/policy/load";
import { Browser } from "../admin/vault/browser";
import { listKeys, type ListedKey } from "../admin/vault/keys/list";
import { personalSession } from "../admin/vault/session";
import type { Env } from "../base/files";
import { JSON_FLAG, POLICY_FLAG, say, sayJson, type Register } from "./context";
import { aligned } from "./terminal";
import { prune, type PruneOptions } from "./vault-prune";
import { vaultRights } from "./vault-rights";
import { vaultSetup } from "./vault-setup";

interface Common {
  policy?: string;
  dryRun?: boolean;
  json?: boolean;
}

const DRY_RUN_FLAG = ["--dry-run", "show what would change, and change nothing"] as const;

function stateOf({ trusted, retired }: ListedKey): string {
  if (!retired) return trusted ? "trusted" : "taken off the mount";
  return `retired ${retired.slice(0, 10)}${trusted ? ", BUT STILL TRUSTED: run `jobguard vault setup`" : ""}`;
}

async function keys(options: Common, env: Env): Promise<void> {
  const policy = trustedPolicy(namedPolicy(env, options.policy));
  const found = await listKeys(new Browser(personalSession(policy, env)), policy);
  if (options.json) return sayJson({ pool: policy.pool, keys: found });
  const rows = found.map((key) => [key.id, key.name ?? "-", key.added?.slice(0, 10) ?? "-", stateOf(key)]);
  say(...aligned([["ID", "NAME", "ADDED", "STATE"], ...rows]));
}

export const vault: Register = (program, context) => {
  const { env } = context;
  const parent = program.command("vault").description("prepare Vault, and clean it up");
  const subcommand = (name: string, description: string): Command =>
    parent
      .command(name)
      .description(`${description}, with an admin's VAULT_TOKEN`)
      .option(...POLICY_FLAG)
      .option(...JSON_FLAG);
  vaultSetup(
    subcommand("setup", "create the pool's login mount, keys, roles and policies").option(...DRY_RUN_FLAG),
    context,
  );
  subcommand("keys", "list the pool's keys").action((options: Common) => keys(options, env));
  vaultRights(
    parent
      .command("rights")
      .description("print the least Vault policy that `vault setup` and `vault keys` need")
      .option(...POLICY_FLAG)
      .option(...JSON_FLAG),
    context,
  );
  subcommand("prune", "remove old run keys, approval codes and the entities that the pool's logins made")
    .option(...DRY_RUN_FLAG)
    .option("--older-than <duration>", "their age. A run can last 35 days, and be run again for 30", "35d")
    .action((options: PruneOptions) => prune(options, env));
};
