import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Env } from "../../../base/files";
import type { User } from "../../../base/users";
import { hookVariable } from "../../../github/next-hook";
import { jobUser } from "../../../single-use/credentials";
import type { Setup } from "../../../single-use/setup";
import { under } from "../../../system/files";
import type { RunnerEnv } from "../../../system/runner-env";
import { environmentOf, runnerServices } from "../../../system/runners";
import { readJobsFile } from "../../../system/trusted";
import { Registry } from "../registry";
import { DEFAULT_PREFIX, envFileOf, servicesOf, singleUseOf, variablesOf, type Host } from "../runner";
import { runnerUser } from "../runner-user";
import { listenersOf } from "../starting-variables";
import { withInstalledPrefix } from "../uninstall";

export interface DoctorOptions extends Pick<Host, "root" | "system"> {
  runnerDir?: string[];
  policy?: string;
  user?: string;
  image?: boolean;
  repository: string;
}

/** The host as one runner's user meets it. */
export interface Patient {
  host: Host;
  root?: string;
  /** The runner's variables, and the file that has the last word on them, if any. A job may have written them. */
  env: Env;
  file?: { path: string; lines: RunnerEnv; isDotEnv: boolean };
  /** JOBGUARD_POLICY of this shell, if that counts as the runner's. */
  shellPolicy?: string;
  user?: User;
  singleUse?: Setup;
}

export const topOf = ({ root }: Patient): string => under(root, "/").replace(/(.)\/$/, "$1");

/** With no flag, it is this process's own variables if they name a hook, as in a container. Else it is every runner. */
export function hostsOf(options: DoctorOptions, env: Env): Host[] {
  const { runnerDir, system, root, image } = options;
  const base = { root, prefix: DEFAULT_PREFIX };
  const runners = (folders: string[]): Host[] => folders.map((folder) => ({ ...base, runnerDir: folder }));
  if (runnerDir) return runners(runnerDir);
  if (system || root) return [{ ...base, system: true }];
  if (env[hookVariable("STARTED")] && (image || runnerServices().length === 0)) return [base];
  if (image) return [{ ...base, system: true }];
  const { places } = new Registry(base);
  const installed = places.filter((place) => basename(place) === ".env").map((place) => dirname(place));
  const folders = [...new Set([...installed, ...runnerServices().map(({ folder }) => folder)])].filter(
    existsSync,
  );
  // GitLab's runner, and one that only the system's variables guard, have no folder here.
  const hasOthers = places.includes("gitlab") || folders.length === 0;
  return [...runners(folders), ...(hasOthers ? [{ ...base, system: true }] : [])];
}

/** What the runner is started with, if its process or its unit tells. */
function startingEnv(host: Host, user: User | undefined): Env | undefined {
  const [unit] = servicesOf(host);
  const running = listenersOf(host).find(({ uid }) => uid === user?.uid && uid !== 0);
  if (running || !unit) return running?.env;
  const path = readJobsFile(join(dirname(envFileOf(host) ?? ""), ".path"))
    ?.toString()
    .trim();
  return {
    PATH: "/usr/local/bin:/usr/bin:/bin",
    ...environmentOf(unit, host.root),
    ...(path && { PATH: path }),
  };
}

/** Where nothing else is known, these variables of this shell count as the runner's too. Those of Vault do not. */
const INHERITED = ["PATH", "JOBGUARD_POLICY", "SystemRoot", "TEMP"];
/** While an image is built, a token in the environment may end up in it. */
const INHERITED_BY_IMAGE = [...INHERITED, "VAULT_TOKEN", "BAO_TOKEN"];

export function patientOf(given: Host, options: DoctorOptions, env: Env): Patient {
  const host = withInstalledPrefix(given);
  const [path, singleUse] = [envFileOf(host), singleUseOf(host)];
  const own = host.runnerDir || !process.getuid?.() ? undefined : String(process.getuid());
  const user = singleUse ? jobUser(singleUse) : runnerUser(host, options.user ?? own);
  if (!path) return { host, env, user, shellPolicy: env.JOBGUARD_POLICY };
  const lines = variablesOf(host);
  const names = options.image ? INHERITED_BY_IMAGE : INHERITED;
  const started = options.image ? undefined : startingEnv(host, user);
  const inherited = Object.fromEntries(Object.entries(env).filter(([name]) => names.includes(name)));
  return {
    ...{ host, root: host.root, user, singleUse },
    env: { ...(started ?? inherited), ...lines.variables() },
    file: { path, lines, isDotEnv: Boolean(host.runnerDir) },
    shellPolicy: started ? undefined : env.JOBGUARD_POLICY,
  };
}
