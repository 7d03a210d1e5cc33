import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { Fault } from "../base/fault";
import { filesUnder } from "../system/files";
import { placesOf, UNITS } from "./setup";
import { expectRootsAlone, readTrusted } from "../system/trusted";

/** The first version with PrivateIPC. An older one would ignore the settings that it does not know. */
const OLDEST_SYSTEMD = 248;
/** A line of a unit such as `User=runner`, but not a comment or `[Service]`. */
const SETTING = /^[ \t]*(\w+)[ \t]*=(.*)$/gm;
/** `actions.runner.acme.host.service`, but no path such as `../x.service`, and no flag such as `-x.service`. */
const SERVICE_NAME = /^\w[\w:.@\\-]*\.service$/;

/** Runs a system program by its full path, since the runner's PATH may have folders that are not root's. */
export function system(name: string, words: string[], input?: string): string {
  const program = ["/usr/bin", "/bin", "/usr/sbin", "/sbin"]
    .map((folder) => join(folder, name))
    .find(existsSync);
  if (!program) throw new Fault("usage", `this host has no ${name}`);
  const { status, stdout, stderr } = spawnSync(program, words, { input, encoding: "utf8", env: {} });
  if (status !== 0)
    throw new Fault("usage", `${name} ${words.join(" ")} failed: ${stderr?.trim() || status}`);
  return stdout.trim();
}

export const systemctl = (...words: string[]): string => system("systemctl", words);
export const propertyOf = (unit: string, name: string): string =>
  systemctl("show", "--value", "-p", name, "--", unit);

export function expectSystemd(): void {
  if (!existsSync("/run/systemd/system"))
    throw new Fault("usage", "--single-use needs Linux with systemd running");
  const version = Number(/\d+/.exec(systemctl("--version"))?.[0]);
  if (!(version >= OLDEST_SYSTEMD))
    throw new Fault("usage", `--single-use needs systemd ${OLDEST_SYSTEMD} or later, and this is ${version}`);
}

/** A runner's service as it is without jobguard. */
export interface Service {
  unit: string;
  user: string;
  /** Those that the unit adds to its user's own. */
  groups: string[];
}

/** Each setting's values, from the unit and the admin's drop-ins. An empty value starts a list anew. */
function settingsOf(unit: string): Map<string, string[]> {
  const folder = join(UNITS, `${unit}.d`);
  const dropIns = filesUnder(folder)
    .map((name) => join(folder, name))
    .filter((path) => path.endsWith(".conf") && path !== placesOf({ unit }).dropIn);
  const text = [join(UNITS, unit), ...dropIns].map((path) => readFileSync(path, "utf8")).join("\n");
  const settings = new Map<string, string[]>();
  for (const [, name = "", value = ""] of text.matchAll(SETTING))
    settings.set(name, value.trim() ? [...(settings.get(name) ?? []), value.trim()] : []);
  return settings;
}

export function serviceOf(runnerDir: string): Service {
  const file = join(runnerDir, ".service");
  const unit = readTrusted(file)?.toString().trim();
  if (!unit)
    throw new Fault(
      "usage",
      `${runnerDir} has no .service, so the runner is no service`,
      "Run `./svc.sh install USER` there first.",
    );
  if (!SERVICE_NAME.test(unit) || !existsSync(join(UNITS, unit)))
    throw new Fault("usage", `${file} names no unit in ${UNITS}`);
  const settings = settingsOf(unit);
  const all = (name: string): string[] => settings.get(name) ?? [];
  // An earlier job could write .service, and have named any service there.
  const folder = all("WorkingDirectory").at(-1) ?? "";
  if (!existsSync(folder) || realpathSync(folder) !== runnerDir)
    throw new Fault("usage", `${file} names ${unit}, which does not work in ${runnerDir}`);
  for (const path of all("EnvironmentFile"))
    expectRootsAlone(path.replace(/^-/, ""), "the unit's EnvironmentFile");
  return {
    unit,
    user: all("User").at(-1) ?? "root",
    groups: [...all("Group").slice(-1), ...all("SupplementaryGroups").flatMap((line) => line.split(/\s+/))],
  };
}
