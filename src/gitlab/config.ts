import { DEFAULT_WAIT } from "../checks/approval";
import { DEFAULT_TIMEOUT } from "../pipeline/prepare";
import type { Settings } from "../policy/policy";

export type GitLabSettings = NonNullable<Settings["gitlab"]>;

const HOST_FOLDER = "/var/lib/jobguard";

/** In a container these are volumes. On the host, each job has a folder inside them: see slots.ts. */
export function foldersOf({ executor, builds_dir, cache_dir }: GitLabSettings): {
  builds: string;
  cache: string;
} {
  const top = executor === "shell" ? HOST_FOLDER : "";
  return { builds: builds_dir ?? `${top}/builds`, cache: cache_dir ?? `${top}/cache` };
}

/** The runner's default for `prepare_exec_timeout`, in seconds. */
export const PREPARE_SECONDS = 3600;

/** How long `prepare` may wait for a person and for Vault, in seconds. */
export const waitSeconds = ({ approval, timeout }: Settings): number =>
  Math.ceil(((approval?.timeout ?? DEFAULT_WAIT) + (timeout ?? DEFAULT_TIMEOUT)) / 1000);

/** The policy is an argument because a job can override whatever `environment` sets. */
export function configToml(command: string, policy: string, settings: Settings): string {
  const stage = (name: string): string =>
    `    ${name}_exec = ${JSON.stringify(command)}\n    ${name}_args = ["gitlab", "${name}", "--policy", ${JSON.stringify(policy)}]\n`;
  return `# Under this runner's [[runners]] in config.toml:
  executor = "custom"
  shell = "bash"
  builds_dir = "${HOST_FOLDER}/builds"
  cache_dir = "${HOST_FOLDER}/cache"
  debug_trace_disabled = true
  [runners.custom]
    prepare_exec_timeout = ${waitSeconds(settings) + PREPARE_SECONDS}
${["config", "prepare", "run", "cleanup"].map(stage).join("")}`;
}
