import type { Command } from "commander";
import { loadForSetup, namedPolicy, trustedPolicy } from "../admin/policy/load";
import { personalSession } from "../admin/vault/session";
import type { Difference } from "../admin/vault/apply";
import type { SetupOptions } from "../admin/vault/plan";
import { findLeftovers, removeAll } from "../admin/vault/prune";
import { planPool } from "../admin/vault/setup";
import { GITHUB_ISSUER } from "../admin/vault/trust";
import { parseDuration } from "../base/duration";
import { Fault } from "../base/fault";
import { writeAll, type Env } from "../base/files";
import { count } from "../base/text";
import { collect, INCLUDE_FLAG, JSON_FLAG, note, POLICY_FLAG, say, sayJson, type Register } from "./context";

interface Common {
  policy?: string;
  dryRun?: boolean;
  json?: boolean;
}

interface Options extends Common, SetupOptions {
  include?: string[];
  print?: boolean;
}

const DRY_RUN_FLAG = ["--dry-run", "show what would change, and change nothing"] as const;

function showDifferences(found: Difference[]): string[] {
  if (found.length === 0) return ["Nothing to change."];
  return found.flatMap(({ path, change, added, removed }) => [
    `would ${change} ${path}`,
    ...removed.map((line) => `  - ${line}`),
    ...added.map((line) => `  + ${line}`),
  ]);
}

async function setUp(options: Options, env: Env): Promise<void> {
  const loaded = await loadForSetup(namedPolicy(env, options.policy), options.include, env);
  const setup = await planPool(loaded, options, env);
  const { notes, limits, removals: removed } = setup.plan;
  note(...setup.warnings.map((text) => `warning: ${text}.`));
  if (options.print) {
    note(...limits);
    return writeAll(1, `${setup.script()}\n`);
  }
  if (options.dryRun) {
    const changes = await setup.differences();
    if (options.json) return sayJson({ dryRun: true, changes, notes });
    return say(...showDifferences(changes), ...limits);
  }
  const written = await setup.apply();
  if (options.json) sayJson({ written, removed, notes });
  else say(...written.map((path) => `wrote ${path}`), ...removed.map((path) => `removed ${path}`), ...notes);
}

async function prune(options: Common & { olderThan: string }, env: Env): Promise<void> {
  const age = parseDuration(options.olderThan);
  if (age === undefined) throw new Fault("usage", "--older-than must be a duration such as 35d");
  const policy = trustedPolicy(namedPolicy(env, options.policy));
  const session = personalSession(policy, env);
  const { runKeys, approvals, entities } = await findLeftovers(session, policy, Date.now() - age);
  const all = [...runKeys, ...approvals, ...entities];
  if (!options.dryRun) await removeAll(session, all);
  if (options.json) return sayJson({ dryRun: options.dryRun === true, runKeys, approvals, entities });
  for (const path of all) say(`${options.dryRun ? "would remove" : "removed"} ${path}`);
  const counts = [count(runKeys.length, "run key"), count(approvals.length, "approval code")];
  say(
    `${counts.join(", ")} and ${entities.length} ${entities.length === 1 ? "entity" : "entities"} older than ${options.olderThan}.`,
  );
}

function setupFlags(command: Command): Command {
  return command
    .option(
      "--kv-mount <path>",
      "the tiers' KV mount (default: the policy's vault.mount, else as before, else secret)",
    )
    .option("--public-key <file>", "add this key, and not the policy's own; may be repeated", collect)
    .option("--retire-key <file>", "remove this key; may be repeated", collect)
    .option("--oidc", "trust GitHub's own tokens, and not a runner key")
    .option("--issuer <url>", `the issuer of those tokens (default: as before, else ${GITHUB_ISSUER})`)
    .option(
      "--owner-id <id>",
      "the owner whose tokens count, and not the policy's repositories; may be repeated",
      collect,
    )
    .option("--issuer-ca <file>", "the CA of that issuer")
    .option("--no-remove", "keep the roles that the policy no longer needs, for runners with an earlier one")
    .option("--print", "show the same as vault commands, and change nothing")
    .option(...INCLUDE_FLAG);
}

export const vault: Register = (program, { env }) => {
  const parent = program.command("vault").description("prepare Vault, and clean it up");
  const subcommand = (name: string, description: string): Command =>
    parent
      .command(name)
      .description(`${description}, with an admin's VAULT_TOKEN`)
      .option(...POLICY_FLAG)
      .option(...DRY_RUN_FLAG)
      .option(...JSON_FLAG);
  setupFlags(subcommand("setup", "create the pool's login mount, keys, roles and policies")).action(
    (options: Options) => setUp(options, env),
  );
  subcommand("prune", "remove old run keys, approval codes and the entities that the pool's logins made")
    .option("--older-than <duration>", "their age. A run can last 35 days, and be run again for 30", "35d")
    .action((options: Common & { olderThan: string }) => prune(options, env));
};
