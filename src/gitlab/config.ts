import { posix } from "node:path";
import type { Settings } from "../policy/policy";

export type GitLabSettings = NonNullable<Settings["gitlab"]>;

const HOST_FOLDER = "/var/lib/jobguard";

/** Each job has a builds folder of its own, which `cleanup` removes. In a container it is a volume. */
export function foldersOf(
  { executor, builds_dir, cache_dir }: GitLabSettings,
  jobId: string,
): { builds: string; cache: string } {
  if (executor !== "shell") return { builds: builds_dir ?? "/builds", cache: cache_dir ?? "/cache" };
  return {
    builds: posix.join(builds_dir ?? `${HOST_FOLDER}/builds`, jobId),
    cache: cache_dir ?? `${HOST_FOLDER}/cache`,
  };
}

/** The policy is an argument because a job can override whatever `environment` sets. */
export function configToml(command: string, policy: string): string {
  const stage = (name: string): string =>
    `    ${name}_exec = ${JSON.stringify(command)}\n    ${name}_args = ["gitlab", "${name}", "--policy", ${JSON.stringify(policy)}]\n`;
  return `# Under this runner's [[runners]] in config.toml:
  executor = "custom"
  shell = "bash"
  builds_dir = "${HOST_FOLDER}/builds"
  cache_dir = "${HOST_FOLDER}/cache"
  debug_trace_disabled = true
  [runners.custom]
${["config", "prepare", "run", "cleanup"].map(stage).join("")}`;
}
