import { existsSync, readdirSync, readFileSync, readlinkSync, realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, join, resolve } from "node:path";
import type { Env } from "../base/files";
import { under } from "./files";
import { RunnerEnv } from "./runner-env";
import { readJobsFile } from "./trusted";
import { allUnits, expanded, wordsOf, type Unit } from "./units";

// Finds GitHub's runners on a host by what only root can write, and by what runs. A runner's own `.service` file is a
// job's to change or delete.

const SIGNS_OF_A_RUNNER = ["config.sh", "config.cmd", ".runner", "bin/Runner.Listener", "bin/Runner.Worker"];

export const isRunnersFolder = (folder: string): boolean =>
  SIGNS_OF_A_RUNNER.some((name) => existsSync(join(folder, name)));

/** Captures the folder of `/srv/one/runsvc.sh`, `./run.sh` or `/srv/one/bin/Runner.Listener`. */
const RUNNERS_PROGRAM = /^(?:(.*?)\/)??(?:(?:bin\/)?runsvc\.sh|run\.sh|bin\/Runner\.Listener)$/s;
/** How `svc.sh` names a unit. */
const RUNNER_UNIT = /^actions\.runner\./;

function folderOf(unit: Unit, root: string | undefined): string | undefined {
  const working = unit.all("WorkingDirectory").at(-1)?.replace(/^-/, "") ?? "/";
  const named = commandOf(unit).flatMap((word) => {
    const found = RUNNERS_PROGRAM.exec(word);
    return found ? resolve(working, found[1] ?? "") : [];
  });
  // A service that starts the runner through a script of the admin's. One that only tidies up there is a oneshot.
  const mayWrap = unit.all("Type").at(-1) !== "oneshot" && isAbsolute(working) && working !== "/";
  return [...named, ...(mayWrap ? [working] : [])]
    .map((folder) => (root ? join(resolve(root), folder) : folder))
    .filter((folder) => existsSync(folder) && (RUNNER_UNIT.test(unit.name) || isRunnersFolder(folder)))
    .map((folder) => (root ? folder : realpathSync(folder)))[0];
}

export interface RunnerService {
  folder: string;
  unit: Unit;
}

const known = new Map<string | undefined, RunnerService[]>();

export function runnerServices(root?: string): RunnerService[] {
  const services =
    known.get(root) ??
    allUnits(root).flatMap((unit) => {
      const folder = folderOf(unit, root);
      return folder ? [{ folder, unit }] : [];
    });
  known.set(root, services);
  return services;
}

export const unitsOf = (folder: string, root?: string): Unit[] =>
  runnerServices(root).flatMap((service) => (service.folder === folder ? service.unit : []));

/** The groups that a unit adds to its user's own. */
export const groupsOf = (unit: Unit): string[] => [
  ...unit.all("Group").slice(-1),
  ...unit.all("SupplementaryGroups").flatMap(wordsOf),
];

export const environmentFilesOf = (unit: Unit, root?: string): string[] =>
  unit.all("EnvironmentFile").flatMap((path) => expanded(path.replace(/^-/, ""), root));

/** The words of its command. A shell's script is one word of the unit, and has words of its own. */
export function commandOf(unit: Unit): string[] {
  const words = unit.all("ExecStart").flatMap((line) => wordsOf(line.replace(/^[-@:+!]+/, "")));
  return [...words, ...words.flatMap(wordsOf)];
}

const pairsOf = (assignments: string[]): Env =>
  Object.fromEntries(assignments.map((each) => each.split(/=(.*)/s, 2) as [string, string]));

/** What systemd starts the runner with. A file's line wins over `Environment=`. `reads` picks the files that count. */
export function environmentOf(unit: Unit, root?: string, reads = (_path: string): boolean => true): Env {
  const env = pairsOf(unit.all("Environment").flatMap(wordsOf));
  for (const path of environmentFilesOf(unit, root).map((each) => under(root, each)))
    if (reads(path)) Object.assign(env, new RunnerEnv(readJobsFile(path)).variables());
  for (const word of unit.all("UnsetEnvironment").flatMap(wordsOf)) {
    const [name = "", value] = word.split(/=(.*)/s);
    if (value === undefined || env[name] === value) delete env[name];
  }
  return env;
}

/** A runner that is running. Its user may have made all this up. */
export interface Listener {
  pid: string;
  folder: string;
  uid: number;
  startedAt: number;
  /** As it was started, before it read `.env`. */
  env: Env;
}

const MS_PER_TICK = 10;

function listenerAt(pid: string): Listener | undefined {
  const read = (name: string): string => readFileSync(`/proc/${pid}/${name}`, "utf8");
  const words = read("cmdline").split("\0");
  // A script's own path comes second, after its interpreter's.
  const at = words.slice(0, 2).findIndex((word) => basename(word) === "Runner.Listener");
  if (at < 0 || words[at + 1] !== "run") return undefined;
  // The paths of a runner in a container are not this host's.
  if (readlinkSync(`/proc/${pid}/ns/pid`) !== readlinkSync("/proc/self/ns/pid")) return undefined;
  const program = resolve(readlinkSync(`/proc/${pid}/cwd`), words[at] ?? "");
  const ticks = Number(
    read("stat")
      .replace(/^.*\) /s, "")
      .split(" ")[19],
  );
  const bootedAt = Date.now() - parseFloat(readFileSync("/proc/uptime", "utf8")) * 1000;
  return {
    pid,
    folder: realpathSync(dirname(dirname(program))),
    uid: Number(/^Uid:\s(\d+)/m.exec(read("status"))?.[1]),
    startedAt: bootedAt + ticks * MS_PER_TICK,
    env: pairsOf(read("environ").split("\0").filter(Boolean)),
  };
}

/** On Linux. Only root sees those of other users. */
export function listeners(): Listener[] {
  const pids = existsSync("/proc/self") ? readdirSync("/proc").filter((name) => /^\d+$/.test(name)) : [];
  return pids.flatMap((pid) => {
    try {
      return listenerAt(pid) ?? [];
    } catch {
      return [];
    }
  });
}
