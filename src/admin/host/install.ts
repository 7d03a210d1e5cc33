import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { hookVariable } from "../../github/next-hook";
import { DEFAULT_POLICY } from "../../policy/load";
import { atNextStart, edit, type Change } from "../../system/change";
import { commandLink, nodeCopy } from "../../system/command";
import { isInside, under } from "../../system/files";
import { copyHook, hookPath, outdatedFiles } from "../../system/hook-copy";
import type { RunnerEnv } from "../../system/runner-env";
import { openToOthers } from "../../system/trusted";
import { auditChanges } from "./audit-file";
import { ownCompilation } from "./compile";
import { isOurs, takeOverHooks } from "./kept-hooks";
import type { ChosenPolicy } from "./policy-choice";
import { Registry } from "./registry";
import { envFileOf, runnerFolderOf, servicesOf, variablesOf, type Host } from "./runner";
import { starterChanges, type Starter } from "./starter";
import { startingVariables } from "./starting-variables";

/** A quote, a control character or an operator of the shell, as in `/opt/a;b` or `/opt/$HOME`. */
const SPECIAL_TO_SHELL = /["'`$#;&|<>()*?\p{Cc}]/u;
/** A quote, the start of a comment or a control character, as in `/etc/policy#2.yaml`. */
const SPECIAL_TO_ENV_FILE = /["'#\p{Cc}]/u;

export function pathMistake(path: string): string | undefined {
  if (/\s/.test(path)) return "has white space, which breaks the runner's call";
  return SPECIAL_TO_SHELL.test(path)
    ? "has a character that the runner's shell or its environment file would read as something else"
    : undefined;
}

/** The runner calls a `.js` hook with the path of its own Node, and does not put that in quotes. */
export function runnerFolderMistake(runnerFolder: string, hook: string): string | undefined {
  return hook.endsWith(".js") && /\s/.test(runnerFolder)
    ? `the runner's folder ${runnerFolder} has white space, so the runner cannot start a .js hook`
    : undefined;
}

/** A trial in a temporary folder, or by someone who is not root, leaves the system's logrotate alone. */
export const isSystems = ({ root, prefix }: Host): boolean =>
  Boolean(root) || (!isInside(tmpdir(), prefix) && process.getuid?.() === 0);

export interface Plan {
  changes: Change[];
  notes: string[];
  /** The file of variables as the changes leave it. */
  variables?: RunnerEnv;
}

function expectUsablePaths(host: Host, policy: string): void {
  const [hook, folder, mistake] = [join(host.prefix, "hook"), runnerFolderOf(host), pathMistake(host.prefix)];
  if (mistake)
    throw new Fault(
      "usage",
      `the runner cannot run a hook under ${host.prefix}: the path ${mistake}`,
      "Choose another --prefix.",
    );
  if (SPECIAL_TO_ENV_FILE.test(policy))
    throw new Fault("usage", `the policy's path ${policy} cannot stand in an environment file`);
  const unstartable = folder && runnerFolderMistake(folder, hookPath(hook, "STARTED"));
  if (unstartable)
    throw new Fault("usage", unstartable, "Move the runner to a folder such as C:\\actions-runner.");
  if (folder && isInside(folder, under(host.root, hook)))
    throw new Fault(
      "usage",
      `${host.prefix} is inside the runner's folder, where jobs can write`,
      "Choose another --prefix.",
    );
}

/** A slip in the path would otherwise swap the runner's policy for a starter that refuses nothing. */
function expectNoPolicyLost(host: Host, policy: string): void {
  const variables = { ...startingVariables(host), ...variablesOf(host).variables() };
  const isGuarded = isOurs(host, variables[hookVariable("STARTED")] ?? "/");
  const inUse = variables.JOBGUARD_POLICY ?? (isGuarded ? DEFAULT_POLICY : undefined);
  if (inUse && existsSync(under(host.root, inUse)) && !existsSync(under(host.root, policy)))
    throw new Fault("usage", `the runner uses the policy ${inUse}, and ${policy} does not exist`);
}

/** Root would later run what is under the prefix, so it is put on the path only if no job can change it. */
function commandPlan(host: Host, source: string): Plan {
  if (!isSystems(host) || host.root) return { changes: [], notes: [] };
  const through = openToOthers(join(host.prefix, "hook"));
  if (through)
    return {
      changes: [],
      notes: [`warning: others can change the hook through ${through}. Do not run that copy as root.`],
    };
  const folder = runnerFolderOf(host);
  const isRunnersNode = folder && isInside(folder, process.execPath);
  const node = isRunnersNode ? nodeCopy(join(host.prefix, "node")) : [];
  return { changes: [...node, ...commandLink(source, host.prefix)], notes: [] };
}

function variablesPlan(
  host: Host,
  { path: policy, doubt }: ChosenPolicy,
  { owner }: Starter,
  own: Env,
): Plan {
  const [envFile, lines, registry] = [envFileOf(host), variablesOf(host), new Registry(host)];
  const named = lines.get("JOBGUARD_POLICY");
  // A runner that has no unit yet may get one that does not read the system's variables.
  const inUnit = servicesOf(host).length > 0 ? startingVariables(host).JOBGUARD_POLICY : undefined;
  const inherited =
    inUnit ?? (policy === DEFAULT_POLICY ? startingVariables(host).JOBGUARD_POLICY : undefined);
  const setsPolicy = policy !== (named ?? inherited ?? DEFAULT_POLICY);
  const entry = {
    ...registry.entry,
    policy: doubt ? undefined : policy,
    user: owner?.uid ? String(owner.uid) : registry.entry.user,
  };
  if (setsPolicy && !entry.setPolicy) Object.assign(entry, { setPolicy: true, policyBefore: named });
  if (!envFile) return { changes: registry.save(entry), notes: [] };

  const { paths, inherited: hooks, warnings } = takeOverHooks(host, lines, entry, own);
  const earlier = registry.entry;
  if (setsPolicy && earlier.setPolicy) lines.removeOne("JOBGUARD_POLICY", earlier.policy);
  // A copy of the line that a block or a unit has would hide the admin's next change there.
  if (setsPolicy || (named && !lines.isBare("JOBGUARD_POLICY"))) lines.set("JOBGUARD_POLICY", policy);
  const keeping = paths.length > 0 ? `, keeping ${paths.join(" and ")} to run after jobguard,` : "";
  const what = `set ${setsPolicy ? `JOBGUARD_POLICY to ${policy} and ` : ""}both hooks${keeping} in`;
  const edits = atNextStart(edit(envFile, lines.bytes(), what));
  const overwritten = `warning: ${envFile} says that another tool writes it, whose next run would take jobguard out. Have that tool write these lines too.`;
  return {
    variables: lines,
    changes: [...registry.save({ ...entry, inherited: hooks }), ...edits],
    notes: [...warnings, ...(edits.length > 0 && lines.isManaged ? [overwritten] : [])],
  };
}

/** The variables come last, so that they never name a hook that is not there yet. */
export function planInstall(
  host: Host,
  policy: ChosenPolicy,
  starter: Starter,
  { env, hookFolder: source }: { env: Env; hookFolder: string },
): Plan & { isNewBuild: boolean } {
  expectNoPolicyLost(host, policy.path);
  expectUsablePaths(host, policy.path);
  const target = under(host.root, join(host.prefix, "hook"));
  const isNewBuild = outdatedFiles(source, target).length > 0;
  const copy = { description: `copy the hook to ${target}`, apply: () => copyHook(source, target) };
  const [command, variables] = [commandPlan(host, source), variablesPlan(host, policy, starter, env)];
  const { doubt } = policy;
  return {
    isNewBuild,
    variables: variables.variables,
    changes: [
      ...(isNewBuild ? [copy] : []),
      ...ownCompilation(source, target, isNewBuild),
      ...command.changes,
      ...(doubt ? [] : auditChanges(host.root, policy.path, starter.owner, isSystems(host))),
      ...(doubt ? [] : starterChanges(host.root, policy.path, starter)),
      ...variables.changes,
    ],
    notes: [
      ...(doubt ? [`warning: ${doubt.message}, so its audit log was left as it is. ${doubt.hint}`] : []),
      ...command.notes,
      ...variables.notes,
    ],
  };
}
