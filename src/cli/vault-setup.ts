import { Option, type Command } from "commander";
import { loadForSetup, namedPolicy } from "../admin/policy/load";
import type { Done } from "../admin/vault/apply";
import type { Difference } from "../admin/vault/differences";
import { setupScript } from "../admin/vault/printed/script";
import { setupTerraform } from "../admin/vault/printed/terraform";
import type { Planned } from "../admin/vault/plan";
import { planPool, type PoolOptions, type PoolSetup } from "../admin/vault/setup";
import { GITHUB_ISSUER } from "../admin/vault/trust";
import { Fault } from "../base/fault";
import { writeAll } from "../base/files";
import { vaultVariable } from "../stores/vault/address";
import { collect, INCLUDE_FLAG, note, say, sayJson, type Context } from "./context";

interface Options extends PoolOptions {
  policy?: string;
  include?: string[];
  dryRun?: boolean;
  exitCode?: boolean;
  json?: boolean;
}

const NOTHING = "Nothing to change.";

const warn = (warnings: string[]): void => note(...warnings.map((text) => `warning: ${text}.`));

const showDifferences = (found: Difference[]): string[] =>
  found.flatMap(({ path, change, added, removed }) => [
    `would ${change} ${path}`,
    ...removed.map((line) => `  - ${line}`),
    ...added.map((line) => `  + ${line}`),
  ]);

const showDone = ({ written, removed, keys }: Done): string[] => [
  ...[...written].map((path) => `wrote ${path}`),
  ...[...removed].map((path) => `removed ${path}`),
  ...keys,
];

function preview({ plan, changes }: PoolSetup, { json }: Options): void {
  const keys = "keys" in plan.trust ? plan.trust.keys.changes : [];
  if (json) sayJson({ dryRun: true, changes, notes: [...keys, ...plan.notes] });
  else say(...(changes.length > 0 ? showDifferences(changes) : [NOTHING]), ...plan.limits);
}

async function carryOut({ apply, done }: PoolSetup, { json }: Options): Promise<void> {
  const plan = await apply().catch((error: unknown) => {
    (json ? note : say)(...showDone(done));
    throw error;
  });
  const lines = showDone(done);
  warn([...done.warnings, ...plan.warnings]);
  if (json)
    sayJson({ written: [...done.written], removed: [...done.removed], notes: [...done.keys, ...plan.notes] });
  else say(...(lines.length > 0 ? lines : [NOTHING]), ...plan.notes);
}

function terraformWarnings({ removals, missing, isBlind, layout, includedRoles }: Planned): string[] {
  const needsKv = isBlind && missing.some(([path]) => path === `sys/mounts/${layout.kvMount}`);
  return [
    ...(needsKv ? [`the KV engine ${layout.kvMount} must be there already`] : []),
    ...(isBlind && includedRoles === "unknown"
      ? [
          "the included documents were not read. If a rule there names a role of an earlier file, Terraform destroys it",
        ]
      : []),
    ...removals.map((path) => `${path} is no longer needed. Terraform removes it only if it manages it`),
  ];
}

async function setUp(options: Options, context: Context): Promise<void> {
  const { env } = context;
  if (options.exitCode && !options.dryRun) throw new Fault("usage", "--exit-code needs --dry-run");
  const isPrinted = options.print ?? options.terraform;
  const loaded = await loadForSetup(namedPolicy(env, options.policy), options.include, env);
  const setup = await planPool(loaded, options, env);
  const { plan, changes } = setup;
  warn(setup.warnings);
  if (!isPrinted && !options.dryRun) return carryOut(setup, options);
  warn(plan.warnings);
  if (options.exitCode && changes.length > 0) context.status = 1;
  if (!isPrinted) return preview(setup, options);
  note(...plan.limits);
  const namespace = plan.policy.vault?.namespace ?? vaultVariable(env, "NAMESPACE");
  if (options.print)
    return writeAll(1, `${setupScript(plan, { ...options, namespace, unread: loaded.unread[0] })}\n`);
  // Terraform would remove the roles of the rules that are missing from it.
  if (loaded.unread[0]) throw new Fault("usage", loaded.unread[0]);
  warn(terraformWarnings(plan));
  writeAll(1, setupTerraform(plan, namespace));
}

export function vaultSetup(command: Command, context: Context): void {
  command
    .option("--exit-code", "with --dry-run, exit with 1 if anything would change")
    .option(
      "--kv-mount <path>",
      "the tiers' KV mount (default: the policy's vault.mount, else as before, else secret)",
    )
    .addOption(
      new Option("--keys <folder>", "trust the public keys in this folder, and retire all others").conflicts([
        "publicKey",
        "retireKey",
      ]),
    )
    .option(
      "--public-key <file>",
      "add the keys in this file, and not this host's own; may be repeated",
      collect,
    )
    .option("--retire-key <id or file>", "stop trusting this key; may be repeated", collect)
    .addOption(new Option("--rotate", "with the transit login, replace the signing key").conflicts("print"))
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
    .addOption(
      new Option("--terraform", "show the same for Terraform's Vault provider, and change nothing").conflicts(
        ["print", "rotate", "remove", "json", "dryRun"],
      ),
    )
    .option(...INCLUDE_FLAG)
    .action((options: Options) => setUp(options, context));
}
