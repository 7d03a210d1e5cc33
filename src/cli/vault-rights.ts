import type { Command } from "commander";
import { loadPolicy, namedPolicy, trustedPolicy } from "../admin/policy/load";
import { Forbidden, ifAllowed } from "../admin/vault/refusals";
import { needsOf, type Needs, type RightsOptions } from "../admin/vault/rights";
import { policyText } from "../admin/vault/rights/list";
import { personalSession, personalToken } from "../admin/vault/session";
import { writeAll, type Env } from "../base/files";
import { INCLUDE_FLAG, note, sayJson, type Context } from "./context";

interface Options extends RightsOptions {
  policy?: string;
  include?: string[];
  json?: boolean;
}

async function find(options: Options, env: Env, asksVault: boolean): Promise<Needs & { pool?: string }> {
  const named = namedPolicy(env, options.policy);
  const own = trustedPolicy(named);
  // With tiers, set-up reads no included document.
  const { policy, unread } =
    options.check || own.vault?.grants === "rules"
      ? await loadPolicy(named, options.include, asksVault ? env : undefined, "act")
      : { policy: own, unread: [] };
  const needs = await needsOf(policy, options, env, asksVault ? personalSession(policy, env) : undefined);
  return { pool: policy.pool, ...needs, assumed: [...needs.assumed, ...unread] };
}

/** Whoever was told to run this has a token that lacks a right, so a refusal must not stop it. */
async function printRights(options: Options, env: Env): Promise<void> {
  const seen = personalToken(env) ? await ifAllowed(find(options, env, true)) : undefined;
  const needs = seen && !(seen instanceof Forbidden) ? seen : await find(options, env, false);
  if (seen instanceof Forbidden) needs.assumed.unshift(seen.message);
  const { pool, cautions, assumed, rights } = needs;
  if (options.json) return sayJson({ pool, cautions, assumed, rights });
  note(...assumed.map((text) => `warning: ${text}.`));
  const head = [`What jobguard needs for the pool ${pool ?? "default"}.`, ...cautions];
  writeAll(1, policyText([...head, ...assumed.map((text) => `Note: ${text}.`)], rights));
}

export function vaultRights(command: Command, { env }: Context): void {
  command
    .option("--check", "add what `check --vault` needs, which reads the policy's secrets")
    .option("--prune", "add what `vault prune` needs")
    .option("--oidc", "for `vault setup --oidc`")
    .option("--kv-mount <path>", "for `vault setup` with that --kv-mount")
    .option(...INCLUDE_FLAG)
    .action((options: Options) => printRights(options, env));
}
