import { chmodSync, chownSync, existsSync, lchownSync, lstatSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Env } from "../../base/files";
import type { User } from "../../base/users";
import { credentialPath } from "../../identity/credential";
import { PolicyFile } from "../../policy/load";
import type { Settings } from "../../policy/policy";
import { expectOk } from "../../stores/vault/client";
import { canUse, writableThrough } from "../../system/access";
import { applyChanges, type Change } from "../../system/change";
import { writeAtomically } from "../../system/files";
import { isRunnersFolder, runnerUser, singleUseOf, type InstallOptions, planFor } from "./host";
import { policyChanges, type Answers } from "./init-policy";
import { envFileOf, type Host } from "./install";
import { newKey } from "./key";
import { loadForSetup, loadPolicy } from "../policy/load";
import { personalSession } from "../vault/session";
import { ADMIN } from "../vault/browser";
import { planPool } from "../vault/setup";
import { Verifier } from "../vault/verify";

function keyChanges(settings: Settings, owner: User | undefined): Change[] {
  const path = credentialPath(settings);
  if (!path || existsSync(path) || (settings.vault?.auth?.method ?? "runner-key") !== "runner-key") return [];
  const apply = (): void => {
    writeAtomically(path, newKey(), 0o600);
    if (owner && process.getuid?.() === 0) chownSync(path, owner.uid, owner.gid);
  };
  return [{ description: `make the runner key ${path}`, apply }];
}

/** The runner can still add to its folder, as an update needs. But no job can change or replace `.env`. */
function lockChanges(envFile: string, owner: User | undefined): Change[] {
  const folder = dirname(envFile);
  if (!owner?.uid || process.getuid?.() !== 0 || (lstatSync(envFile).uid === 0 && statSync(folder).uid === 0))
    return [];
  const apply = (): void => {
    chownSync(folder, 0, owner.gid);
    chmodSync(folder, 0o1775);
    lchownSync(join(folder, ".env"), 0, owner.gid);
    if (lstatSync(envFile).isFile()) chmodSync(envFile, 0o640);
  };
  return [{ description: `keep jobs from changing ${envFile}`, apply }];
}

/** Whoever owns a folder above the runner's, such as its user's home, can put another runner in its place. */
function lockWarnings(envFile: string, owner: User | undefined): string[] {
  const open = owner?.uid ? writableThrough(owner, envFile, "/") : undefined;
  return open
    ? [
        `warning: a job can still replace ${envFile} through ${open}, and so unset the hook. Move the runner under a folder that root owns, or use --single-use.`,
      ]
    : [];
}

/** A second runner, under another user, finds the first one's key. */
function keyWarnings(settings: Settings, owner: User | undefined): string[] {
  const path = credentialPath(settings);
  return path && owner && existsSync(path) && !canUse(owner, path, "/", "read")
    ? [`warning: ${owner.name} cannot read the key ${path}. \`jobguard doctor\` gives the fix.`]
    : [];
}

/** Keeps the roles that the policy does not need, since other runners of the pool may have another policy. */
async function setUpVault(path: string, env: Env): Promise<string[]> {
  const setup = await planPool(await loadForSetup(path, [], env), { remove: false }, env);
  const isNeeded = (await setup.differences()).length > 0;
  if (isNeeded) await setup.apply();
  const findings = await new Verifier(setup.policy, personalSession(setup.policy, env), env).findings();
  return [
    ...(isNeeded ? [`done: set up the pool ${setup.policy.pool} in Vault`, ...setup.plan.limits] : []),
    ...[...setup.warnings, ...findings.map(({ message }) => message)].map((text) => `warning: ${text}.`),
  ];
}

async function expectAdmin(
  path: string,
  earlier: Settings | undefined,
  answers: Answers,
  env: Env,
): Promise<void> {
  const vault = earlier?.vault?.address
    ? earlier.vault
    : { ...earlier?.vault, ...answers.vault, address: [answers.vault.address] };
  const session = personalSession({ folder: dirname(path), vault }, env);
  expectOk(await session("GET", "sys/auth"), "set up Vault", "login", ADMIN);
}

/** Writes the policy at `path`, installs the hook, makes the key and sets Vault up. `tell` hears of each step. */
export async function initHost(
  host: Host,
  path: string,
  answers: Answers,
  options: InstallOptions,
  context: { env: Env; hookFolder: string },
  tell: (...lines: string[]) => void,
): Promise<{ restart: boolean; isRunner: boolean; mode: Settings["mode"] }> {
  const { env } = context;
  const carryOut = (changes: Change[]): void => {
    applyChanges(changes);
    tell(...changes.map(({ description }) => `done: ${description}`));
  };
  // All that can be wrong in the answers shows before anything is changed.
  const earlier = existsSync(path) ? (await loadPolicy(path, [], env, "leave out")).policy : undefined;
  const policy = policyChanges(path, earlier?.allow ?? [], answers);
  await expectAdmin(path, earlier, answers, env);
  await planFor(host, options, context);

  const owner = options.singleUse || singleUseOf(host) ? undefined : runnerUser(host, options.user);
  const envFile = envFileOf(host) ?? "";
  const isRunner = isRunnersFolder(dirname(envFile));
  carryOut(policy);
  const settings = new PolicyFile(path).validate();
  const { changes, notes } = await planFor(host, options, context);
  carryOut(changes);
  carryOut([...keyChanges(settings, owner), ...(isRunner ? lockChanges(envFile, owner) : [])]);
  tell(...notes, ...keyWarnings(settings, owner), ...(isRunner ? lockWarnings(envFile, owner) : []));
  tell(...(await setUpVault(path, env)));
  return { restart: changes.some(({ needsRestart }) => needsRestart), isRunner, mode: settings.mode };
}
