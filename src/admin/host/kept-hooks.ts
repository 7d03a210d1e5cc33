import { join } from "node:path";
import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { hookVariable, nextHookVariable, type HookEvent } from "../../github/next-hook";
import { under } from "../../system/files";
import { EVENTS, hookFolderOf, hookPath, isHookFolder } from "../../system/hook-copy";
import type { RunnerEnv } from "../../system/runner-env";
import { environmentFilesOf, environmentOf, runnerServices } from "../../system/runners";
import type { Entry } from "./registry";
import { envFileOf, servicesOf, SYSTEM_VARIABLES, type Host } from "./runner";
import { listenersOf, otherSettingsOf, startingVariables } from "./starting-variables";

// A runner has one hook for each event, and the admin's earlier one may be a gate too. So wherever that was set,
// jobguard runs it next, or does not take its place.

/** The end of `/opt/x/hook/job-started.sh` or `C:\x\hook\dist\job-completed.js`. */
const HOOK_FILE_NAME = /job-(?:started|completed)\.(?:sh|js)$/;
/** What `.env` cannot hold, and a specifier of systemd's that is not known here, such as `%h`. */
const UNKEEPABLE = /[\p{Cc}%]/u;

export const isOurs = (host: Host, path: string): boolean =>
  EVENTS.some((event) => path === hookPath(join(host.prefix, "hook"), event)) ||
  (HOOK_FILE_NAME.test(path) && isHookFolder(hookFolderOf(under(host.root, path))));

const unlessOurs = (host: Host, path: string | undefined): string | undefined =>
  path && !isOurs(host, path) ? path : undefined;

/**
 * The admin's hook that a line outside the file's managed blocks would hide. `own` is this command's environment, which
 * is the runner's too where nothing else starts it, as when a Dockerfile has set the hook with ENV.
 */
export function inheritedHook(host: Host, lines: RunnerEnv, event: HookEvent, own: Env): string | undefined {
  const name = hookVariable(event);
  const isAlone = host.runnerDir && !host.root && servicesOf(host).length + listenersOf(host).length === 0;
  const sources = [
    ...lines.managed(name).reverse(),
    startingVariables(host)[name],
    isAlone ? own[name] : undefined,
  ];
  return sources.map((path) => unlessOurs(host, path)).find(Boolean);
}

/** A hook that root cannot take over, since only a script or a job's own files tell of it. */
export function unkeptHook(host: Host, event: HookEvent): Fault | undefined {
  const name = hookVariable(event);
  const found = otherSettingsOf(host, name).find(({ value }) => unlessOurs(host, value));
  return (
    found &&
    new Fault(
      "usage",
      `${found.place} sets ${name} to ${found.value}, and jobguard's line in ${envFileOf(host)} switches that hook off`,
      `If it is your hook, keep it with the line ${nextHookVariable(event)}=ITS_PATH there. Otherwise remove it, and restart the runner.`,
    )
  );
}

/** In a unit, the lines of an EnvironmentFile win over `Environment=`, and over those of an earlier file. */
function expectNoUnitLoses(host: Host, event: HookEvent, kept: string | undefined): void {
  for (const { unit, folder } of runnerServices(host.root)) {
    if (!environmentFilesOf(unit).includes(SYSTEM_VARIABLES)) continue;
    const hook = unlessOurs(host, environmentOf(unit, host.root)[hookVariable(event)]);
    if (hook && hook !== kept)
      throw new Fault(
        "usage",
        `${unit.name} has the hook ${hook}, which a line in ${SYSTEM_VARIABLES} would switch off`,
        `Install with --runner-dir ${folder}, which keeps it.`,
      );
  }
}

function twoHooks(host: Host, event: HookEvent, one: string, other: string): Fault {
  return new Fault(
    "usage",
    `${envFileOf(host)} has two other hooks, ${one} and ${other}`,
    `Keep one of them in ${nextHookVariable(event)}, and call the other from that.`,
  );
}

export interface Kept {
  /** The hooks that were not kept before. */
  paths: string[];
  inherited: Record<string, string>;
  warnings: string[];
}

/** Points both variables at jobguard. */
export function takeOverHooks(host: Host, lines: RunnerEnv, entry: Entry, own: Env): Kept {
  const kept: Kept = { paths: [], inherited: {}, warnings: [] };
  for (const event of EVENTS) {
    const [name, next] = [hookVariable(event), nextHookVariable(event)];
    const isFirst = !isOurs(host, lines.get(name) ?? "/");
    const inherited = inheritedHook(host, lines, event, own);
    const inLine = lines.isInBlock(name) ? undefined : unlessOurs(host, lines.get(name));
    // The runner passes over `export NAME=...`, so it is the inherited hook that has run so far.
    if (inLine && inherited && inLine !== inherited && !lines.isBare(name))
      throw twoHooks(host, event, inLine, inherited);
    // One that an earlier install inherited follows its source.
    const isStale = inherited !== undefined && lines.get(next) === entry.inherited?.[event];
    const earlier = isStale ? undefined : lines.get(next);
    const before = inLine ?? (isFirst || !earlier ? inherited : undefined);
    if (before && earlier && before !== earlier) throw twoHooks(host, event, before, earlier);
    if (before && before === inherited && UNKEEPABLE.test(before))
      throw new Fault("usage", `cannot tell where the hook ${before} is`, "Give its full path in the unit.");

    const hook = before ?? earlier;
    const unkept = hook ? undefined : unkeptHook(host, event);
    if (unkept && isFirst) throw unkept;
    if (unkept) kept.warnings.push(`warning: ${unkept.message}. ${unkept.hint}`);
    if (host.system) expectNoUnitLoses(host, event, hook);
    if (hook && hook !== lines.get(next)) kept.paths.push(hook);
    if (hook && !inLine && [inherited, entry.inherited?.[event]].includes(hook)) kept.inherited[event] = hook;
    const ours = hookPath(join(host.prefix, "hook"), event);
    // 0.2.0 and earlier wrote into a block, and their entries have no `inherited`.
    if (!entry.inherited || lines.get(name) !== ours || !lines.isBare(name)) lines.set(name, ours);
    if (before && before !== lines.get(next)) {
      lines.remove(next, () => true);
      lines.set(next, before);
    }
  }
  return kept;
}

/** Gives each variable back to the hook that it had. */
export function giveBackHooks(host: Host, lines: RunnerEnv, entry: Entry): void {
  for (const event of EVENTS) {
    const [name, next] = [hookVariable(event), nextHookVariable(event)];
    const kept = isOurs(host, lines.get(name) ?? "/") ? lines.get(next) : undefined;
    const isSetElsewhere = [entry.inherited?.[event], ...lines.managed(name)].includes(kept);
    if (kept && !isSetElsewhere) lines.set(name, kept);
    // The hook's files may be about to go, so no line may still name them.
    lines.remove(name, (path) => isOurs(host, path));
    lines.remove(next, () => true);
  }
}
