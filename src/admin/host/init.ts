import { existsSync } from "node:fs";
import { dirname } from "node:path";
import type { Env } from "../../base/files";
import type { User } from "../../base/users";
import { credentialPath } from "../../identity/credential";
import type { Settings } from "../../policy/policy";
import { methodOf } from "../../stores/vault/applicant";
import { canUse } from "../../system/access";
import { applyChanges, type Change } from "../../system/change";
import { isRunnersFolder } from "../../system/runners";
import { loadForSetup, loadPolicy, trustedPolicy, type NamedPolicy } from "../policy/load";
import type { Survey } from "../vault/apply";
import { expectNoneLosesGrant, expectRoomInVault } from "../vault/joining";
import { hostsKey } from "../vault/keys/files";
import { personalSession } from "../vault/session";
import { planPool } from "../vault/setup";
import { Verifier } from "../vault/verify";
import { planFor, type InstallOptions } from "./host";
import { planPolicy, type Answers } from "./init-policy";
import { waysToRoot } from "./job-access";
import { createKey } from "./key";
import { planLock } from "./lock";
import { envFileOf, runnerFolderOf, servicesOf, singleUseOf, variablesOf, type Host } from "./runner";
import { runnerUser } from "./runner-user";
import { startingVariables } from "./starting-variables";

function keyChanges(settings: Settings, owner: User | undefined): Change[] {
  const path = credentialPath(settings);
  if (!path || existsSync(path) || methodOf(settings) !== "runner-key") return [];
  const apply = (): void => void createKey(path, process.getuid?.() === 0 ? owner : undefined);
  return [{ description: `make the runner key ${path}`, apply }];
}

/** A second runner, under another user, finds the first one's key. */
function keyWarnings(settings: Settings, owner: User | undefined): string[] {
  const path = credentialPath(settings);
  return path && owner && existsSync(path) && !canUse(owner, path, "/", "read")
    ? [`warning: ${owner.name} cannot read the key ${path}. \`jobguard doctor\` gives the fix.`]
    : [];
}

/** Keeps the roles that the policy does not need, since other runners of the pool may have another policy. */
async function setUpVault(named: NamedPolicy, ownKey: string | undefined, env: Env): Promise<string[]> {
  // Another host's `init` may have come first by now.
  const approve = (survey: Survey): void => expectNoneLosesGrant(survey, ownKey);
  const setup = await planPool(await loadForSetup(named, [], env), { remove: false, approve }, env);
  const isNeeded = setup.changes.length > 0;
  const plan = await setup.apply();
  const findings = await new Verifier(plan.policy, personalSession(plan.policy, env), env).findings();
  return [
    ...(isNeeded ? [`done: set up the pool ${plan.policy.pool} in Vault`, ...plan.limits] : []),
    ...[
      ...setup.warnings,
      ...setup.done.warnings,
      ...plan.warnings,
      ...(plan.kept.length > 0
        ? [
            `the pool has the roles ${plan.kept.join(", ")}, which this host's policy lacks. If other hosts use them, give all hosts one policy, since \`jobguard vault setup\` removes what its own policy lacks`,
          ]
        : []),
      ...findings.map(({ message }) => message),
    ].map((text) => `warning: ${text}.`),
  ];
}

/** No guard holds against a job that can become root. A single-use runner takes sudo away, and refuses the rest. */
export function rootWarnings(host: Host, options: InstallOptions): string[] {
  if (options.singleUse || singleUseOf(host) || !isRunnersFolder(runnerFolderOf(host) ?? "")) return [];
  const user = runnerUser(host, options.user);
  // That root owns its files does not show that the runner runs as root.
  const isKnown = Boolean(user?.uid) || options.user !== undefined || servicesOf(host).length > 0;
  const ways =
    user && isKnown ? waysToRoot(user, { ...startingVariables(host), ...variablesOf(host).variables() }) : [];
  return ways.length > 0
    ? [
        `warning: a job on this runner can become root: ${ways.join(", ")}. An admitted job can then switch jobguard off, and read the key and your token. Take that from the runner's user, or use a new machine for each job.`,
      ]
    : [];
}

/** Writes the policy, installs the hook, makes the key and sets Vault up. `tell` hears of each step. */
export async function initHost(
  host: Host,
  named: NamedPolicy,
  answers: Answers,
  options: InstallOptions,
  context: { env: Env; hookFolder: string },
  tell: (...lines: string[]) => void,
): Promise<{ restart: boolean; isRunner: boolean; mode: Settings["mode"] }> {
  const [{ env }, { path }] = [context, named];
  const carryOut = (changes: Change[]): void => {
    applyChanges(changes);
    tell(...changes.map(({ description }) => `done: ${description}`));
  };
  // All that can be wrong in the answers shows before anything is changed.
  const earlier = existsSync(path) ? (await loadPolicy(named, [], env, "act")).policy : undefined;
  const policy = planPolicy(path, earlier?.allow ?? [], answers);
  // A job could change `.env` between the steps, so all of them are given the policy that was chosen at first.
  const install = { ...options, policy: path };
  await planFor(host, install, context);
  const ownKey = earlier?.pool && methodOf(earlier) === "runner-key" ? hostsKey(earlier)?.id : undefined;
  await expectRoomInVault((await loadForSetup({ ...named, text: policy.text }, [], env)).policy, ownKey, env);

  const owner = options.singleUse || singleUseOf(host) ? undefined : runnerUser(host, options.user);
  const envFile = envFileOf(host) ?? "";
  const isRunner = isRunnersFolder(dirname(envFile));
  carryOut(policy.changes);
  const settings = trustedPolicy(named);
  const { changes, notes, variables } = await planFor(host, install, context);
  carryOut(changes);
  const locking = isRunner && variables ? planLock(envFile, owner, variables) : undefined;
  carryOut([...keyChanges(settings, owner), ...(locking?.changes ?? [])]);
  tell(...notes, ...keyWarnings(settings, owner), ...(locking?.notes ?? []));
  tell(...(await setUpVault(named, ownKey, env)));
  return { restart: changes.some(({ needsRestart }) => needsRestart), isRunner, mode: settings.mode };
}
