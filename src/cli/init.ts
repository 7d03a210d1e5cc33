import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline/promises";
import { policiesOf } from "../admin/host/host";
import { initHost, rootWarnings } from "../admin/host/init";
import type { Answers } from "../admin/host/init-policy";
import { confirmed, policyOf } from "../admin/host/policy-choice";
import { DEFAULT_PREFIX, servicesOf } from "../admin/host/runner";
import { trustedPolicy } from "../admin/policy/load";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { shellQuote } from "../base/text";
import type { Settings } from "../policy/policy";
import { vaultVariable } from "../stores/vault/address";
import { collect, POLICY_FLAG, say, type Context, type Register } from "./context";
import { USER_FLAG, type Options as InstallOptions } from "./install";

interface Options extends InstallOptions {
  pool?: string;
  vaultAddress?: string;
  repository?: string;
  ref: string;
  secret?: string[];
}

/** A flag wins. Without one, a terminal is asked, and anywhere else the default holds. */
async function answer(
  given: string | undefined,
  flag: string,
  question: string,
  fallback?: string,
): Promise<string> {
  if (given !== undefined) return given;
  if (!process.stdin.isTTY) {
    if (fallback === undefined) throw new Fault("usage", `give ${flag}, or run this on a terminal`);
    return fallback;
  }
  const terminal = createInterface({ input: process.stdin, output: process.stdout });
  const typed = await terminal.question(`${question}${fallback ? ` [${fallback}]` : ""}: `).catch(() => {
    throw new Fault("usage", "it was stopped, and nothing was changed");
  });
  terminal.close();
  return typed.trim() || (fallback ?? answer(undefined, flag, question));
}

function secretOf(text: string): [string, string] {
  const [, name, place] = /^([^=]+)=(.+)$/.exec(text) ?? [];
  if (!name || !place) throw new Fault("usage", "a secret is given as NAME=path#key");
  return [name, place];
}

async function answersFor(options: Options, earlier: Settings | undefined, env: Env): Promise<Answers> {
  const pool = await answer(
    options.pool,
    "--pool",
    "A name for the runners that share this key and policy",
    earlier?.pool ?? "default",
  );
  const address = await answer(
    options.vaultAddress,
    "--vault-address",
    "Vault's address",
    earlier?.vault?.address?.[0] ?? vaultVariable(env, "ADDR"),
  );
  const repository = await answer(
    options.repository,
    "--repository",
    "The first repository to admit, as owner/name",
  );
  const secrets =
    options.secret ??
    [
      await answer(undefined, "--secret", `A secret for ${options.ref}, as NAME=path#key, or none`, ""),
    ].filter(Boolean);
  // The runner does not have this shell's variables.
  const [ca, namespace] = earlier?.vault?.address
    ? []
    : [vaultVariable(env, "CACERT"), vaultVariable(env, "NAMESPACE")];
  return {
    pool,
    repository,
    ref: options.ref,
    secrets: Object.fromEntries(secrets.map(secretOf)),
    vault: { address, ca_cert: ca && resolve(ca), namespace },
  };
}

async function run(options: Options, context: Context): Promise<void> {
  const { env } = context;
  const runnerDir = await answer(
    options.runnerDir,
    "--runner-dir",
    "The runner's folder",
    existsSync("config.sh") ? process.cwd() : undefined,
  );
  const host = { runnerDir, prefix: resolve(options.prefix) };
  say(...rootWarnings(host, options));
  const named = confirmed(policyOf(host, policiesOf(options, env)));
  const { path } = named;
  const earlier = existsSync(path) ? trustedPolicy(named) : undefined;
  const answers = await answersFor(options, earlier, env);

  const { restart, isRunner, mode } = await initHost(host, named, answers, options, context, say);
  const unit = servicesOf(host)[0]?.name;
  if (isRunner)
    say(
      mode === "audit"
        ? `${path} is in audit mode, so every job runs.`
        : `Only the jobs that ${path} allows will run here.`,
    );
  if (restart)
    say(unit ? `Restart the runner: sudo systemctl restart ${shellQuote(unit)}` : "Restart the runner.");
}

export const init: Register = (program, context) => {
  program
    .command("init")
    .description("guard a runner: do what install, keygen and vault setup do, with a first rule")
    .option("--runner-dir <folder>", "the GitHub runner's folder")
    .option(
      "--pool <name>",
      "the runners that share this key and policy (default: the policy's, else default)",
    )
    .option("--vault-address <url>", "Vault's address (default: the policy's, else VAULT_ADDR)")
    .option("--repository <owner/name>", "a repository to admit")
    .option("--secret <NAME=path#key>", "a secret for its jobs on --ref; may be repeated", collect)
    .option("--ref <ref>", "the ref whose jobs get the secrets", "refs/heads/main")
    .option("--single-use", "have the runner's systemd service start afresh for each job")
    .option("--prefix <folder>", "where the hook lives", DEFAULT_PREFIX)
    .option(...USER_FLAG)
    .option(...POLICY_FLAG)
    .action((options: Options) => run(options, context));
};
