import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { Fault } from "../../base/fault";
import { dig, digText, isFields, parseJson } from "../../base/json";
import { hookVariable, nextHookVariable } from "../../github/next-hook";
import { DEFAULT_POLICY } from "../../policy/load";
import { auditChanges, rotationRemovals } from "./audit-file";
import { atNextStart, edit, type Change } from "../../system/change";
import { commandLink, linkRemoval, nodeCopy } from "../../system/command";
import { isInside, readIfThere, under } from "../../system/files";
import {
  copyHook,
  EVENTS,
  hookFiles,
  hookFolderOf,
  hookPath,
  isHookFolder,
  isPrecompiled,
  outdatedFiles,
  precompile,
} from "../../system/hook-copy";
import { RunnerEnv } from "../../system/runner-env";
import { runnerCompilations } from "./runner-node";
import { starterChanges, type Starter } from "./starter";

export const DEFAULT_PREFIX = process.platform === "win32" ? "C:\\ProgramData\\jobguard" : "/opt/jobguard";

/** Which host to act on. All paths but `root` are as the runner will see them. */
export interface Host {
  root?: string;
  prefix: string;
  runnerDir?: string;
  system?: boolean;
  gitlab?: boolean;
}

export function envFileOf({ root, runnerDir, system }: Host): string | undefined {
  if (!runnerDir) return system ? under(root, "/etc/environment") : undefined;
  const folder =
    root && isInside(resolve(root), resolve(runnerDir)) ? resolve(runnerDir) : under(root, runnerDir);
  if (!fs.existsSync(folder)) throw new Fault("usage", `the runner's folder ${folder} does not exist`);
  return join(root ? folder : fs.realpathSync(folder), ".env");
}

/** A quote, a control character or an operator of the shell, as in `/opt/a;b` or `/opt/$HOME`. */
const SPECIAL_TO_SHELL = /["'`$#;&|<>()*?\p{Cc}]/u;
/** A quote, the start of a comment or a control character, as in `/etc/policy#2.yaml`. */
const SPECIAL_TO_ENV_FILE = /["'#\p{Cc}]/u;
/** The end of `/opt/x/hook/job-started.sh` or `C:\x\hook\dist\job-completed.js`. */
const HOOK_FILE_NAME = /job-(?:started|completed)\.(?:sh|js)$/;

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

/** The places that use this copy of the hook, and whether `install` set JOBGUARD_POLICY in each. */
class Registry {
  readonly users: Record<string, unknown>;
  private readonly path: string;
  readonly key: string;

  constructor(host: Host) {
    this.path = under(host.root, join(host.prefix, "installed.json"));
    const users = dig(parseJson(readIfThere(this.path)?.toString() ?? ""), "users");
    this.users = isFields(users) ? users : {};
    this.key = envFileOf(host)?.slice(host.root ? resolve(host.root).length : 0) ?? "gitlab";
  }

  save(): Change[] {
    return edit(
      this.path,
      Buffer.from(`${JSON.stringify({ version: 1, users: this.users }, undefined, 2)}\n`),
      "note who uses the hook in",
    );
  }
}

/** The folders of the runners that use the hook, or none if it is also installed for the system or for GitLab. */
export function installedRunners(prefix: string): string[] {
  const places = Object.keys(new Registry({ prefix }).users);
  if (places.some((place) => basename(place) !== ".env")) return [];
  return places.map((place) => dirname(place)).filter((folder) => fs.existsSync(folder));
}

/** A trial in a temporary folder, or by someone who is not root, leaves the system's logrotate alone. */
const isSystems = ({ root, prefix }: Host): boolean =>
  Boolean(root) || (!isInside(tmpdir(), prefix) && process.getuid?.() === 0);

const isOurs = (host: Host, path: string): boolean =>
  EVENTS.some((event) => path === hookPath(join(host.prefix, "hook"), event)) ||
  (HOOK_FILE_NAME.test(path) && isHookFolder(hookFolderOf(under(host.root, path))));

/** Where the policy can be named, apart from the runner's own variables. */
export interface Policies {
  flag?: string;
  shell?: string;
}

export function policyOf(host: Host, { flag, shell }: Policies): string {
  const envFile = envFileOf(host);
  return (
    flag ??
    new RunnerEnv(envFile ? readIfThere(envFile) : undefined).get("JOBGUARD_POLICY") ??
    shell ??
    DEFAULT_POLICY
  );
}

/** The variables come last, so that they never name a hook that is not there yet. */
export function planInstall(host: Host, source: string, policies: Policies, starter: Starter): Change[] {
  const envFile = envFileOf(host);
  const env = new RunnerEnv(envFile ? readIfThere(envFile) : undefined);
  const named = env.get("JOBGUARD_POLICY");
  const policy = policyOf(host, policies);
  const inUse = named ?? (isOurs(host, env.get(hookVariable("STARTED")) ?? "/") ? DEFAULT_POLICY : undefined);
  // A slip in the path would otherwise swap the runner's policy for a starter that refuses nothing.
  if (inUse && fs.existsSync(under(host.root, inUse)) && !fs.existsSync(under(host.root, policy))) {
    throw new Fault("usage", `the runner uses the policy ${inUse}, and ${policy} does not exist`);
  }
  const mistake = pathMistake(host.prefix);
  if (mistake)
    throw new Fault(
      "usage",
      `the runner cannot run a hook under ${host.prefix}: the path ${mistake}`,
      "Choose another --prefix.",
    );
  if (SPECIAL_TO_ENV_FILE.test(policy))
    throw new Fault("usage", `the policy's path ${policy} cannot stand in an environment file`);
  const hook = join(host.prefix, "hook");
  const target = under(host.root, hook);
  const unstartable =
    host.runnerDir && envFile && runnerFolderMistake(dirname(envFile), hookPath(hook, "STARTED"));
  if (unstartable)
    throw new Fault("usage", unstartable, "Move the runner to a folder such as C:\\actions-runner.");
  if (host.runnerDir && envFile && isInside(dirname(envFile), target)) {
    throw new Fault(
      "usage",
      `${host.prefix} is inside the runner's folder, where jobs can write`,
      "Choose another --prefix.",
    );
  }

  const changes: Change[] = [];
  if (outdatedFiles(source, target).length > 0)
    changes.push({ description: `copy the hook to ${target}`, apply: () => copyHook(source, target) });
  if (changes.length > 0 || !isPrecompiled(target))
    changes.push({
      description: `compile the hook ahead for Node ${process.versions.node}`,
      apply: () => precompile(target),
    });
  if (host.runnerDir && envFile && !host.root)
    changes.push(...runnerCompilations(dirname(envFile), target, starter.owner, changes.length > 0));
  if (isSystems(host) && !host.root) {
    const isRunnersNode = host.runnerDir && envFile && isInside(dirname(envFile), process.execPath);
    changes.push(
      ...(isRunnersNode ? nodeCopy(join(host.prefix, "node")) : []),
      ...commandLink(source, host.prefix),
    );
  }
  changes.push(
    ...auditChanges(host.root, policy, starter.owner, isSystems(host)),
    ...starterChanges(host.root, policy, starter),
  );

  const registry = new Registry(host);
  const setsPolicy = policy !== (env.get("JOBGUARD_POLICY") ?? DEFAULT_POLICY);
  if (setsPolicy && !dig(registry.users, registry.key, "setPolicy"))
    registry.users[registry.key] = { setPolicy: true, policyBefore: named };
  registry.users[registry.key] ??= {};
  changes.push(...registry.save());
  if (!envFile) return changes;

  const kept: string[] = [];
  for (const event of EVENTS) {
    const before = env.get(hookVariable(event));
    env.set(hookVariable(event), hookPath(hook, event));
    if (!before || isOurs(host, before)) continue;
    const earlier = env.get(nextHookVariable(event));
    if (earlier && earlier !== before)
      throw new Fault(
        "usage",
        `${envFile} has two other hooks, ${before} and ${earlier}`,
        `Remove ${nextHookVariable(event)}, or call one from the other.`,
      );
    env.set(nextHookVariable(event), before);
    kept.push(before);
  }
  if (policy !== DEFAULT_POLICY || setsPolicy || named) env.set("JOBGUARD_POLICY", policy);
  return [
    ...changes,
    ...atNextStart(
      edit(
        envFile,
        env.bytes(),
        `set ${setsPolicy ? `JOBGUARD_POLICY to ${policy} and ` : ""}both hooks${kept.length > 0 ? `, keeping ${kept.join(" and ")} to run after jobguard,` : ""} in`,
      ),
    ),
  ];
}

/** The policy, the key and the audit log stay. So does the hook, while another runner on the host uses it. */
export function planUninstall(given: Host): Change[] {
  const envFile = envFileOf(given);
  const started = new RunnerEnv(envFile ? readIfThere(envFile) : undefined).get(hookVariable("STARTED"));
  const host =
    started && isOurs(given, started) ? { ...given, prefix: dirname(hookFolderOf(started)) } : given;
  const registry = new Registry(host);
  const changes: Change[] = [];
  if (envFile) {
    const env = new RunnerEnv(readIfThere(envFile));
    for (const event of EVENTS.filter((each) => isOurs(host, env.get(hookVariable(each)) ?? "/"))) {
      env.set(hookVariable(event), env.get(nextHookVariable(event)));
      env.set(nextHookVariable(event), undefined);
    }
    if (dig(registry.users, registry.key, "setPolicy"))
      env.set("JOBGUARD_POLICY", digText(registry.users, registry.key, "policyBefore"));
    changes.push(...atNextStart(edit(envFile, env.bytes(), "take jobguard out of")));
  }
  if (!Object.hasOwn(registry.users, registry.key)) return changes;
  delete registry.users[registry.key];
  if (Object.keys(registry.users).length > 0) return [...changes, ...registry.save()];
  const prefix = under(host.root, host.prefix);
  const remove = (): void => {
    const own = [...hookFiles(join(prefix, "hook")), "dist"].map((name) => join("hook", name));
    for (const name of [...own, "installed.json", "node"])
      fs.rmSync(join(prefix, name), { recursive: true, force: true });
    for (const folder of ["hook/bin", "hook", ""].map((name) => join(prefix, name))) {
      if (fs.existsSync(folder) && fs.readdirSync(folder).length === 0) fs.rmdirSync(folder);
    }
  };
  return [
    ...changes,
    ...(isSystems(host) ? rotationRemovals(host.root) : []),
    ...(isSystems(host) && !host.root ? linkRemoval(prefix) : []),
    { description: `remove ${join(prefix, "hook")}`, apply: remove },
  ];
}
