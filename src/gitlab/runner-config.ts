import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { parse } from "smol-toml";
import { Fault } from "../base/fault";
import { readText, type Env } from "../base/files";
import { dig, digList, digText } from "../base/json";
import type { Settings } from "../policy/policy";
import { settingFile } from "../policy/values";

export const DEFAULT_RUNNER_CONFIG = "/etc/gitlab-runner/config.toml";

/** What jobguard needs from gitlab-runner's own config.toml. */
export interface RunnerConfig {
  concurrent: number;
  runners: { url?: string; caFile?: string; isOurs: boolean; limit: number; prepareSeconds?: number }[];
}

export function readRunnerConfig(path = DEFAULT_RUNNER_CONFIG): RunnerConfig | undefined {
  if (!existsSync(path)) return undefined;
  const text = readText(path, "the runner's settings", "policy");
  let config: unknown;
  try {
    config = parse(text);
  } catch {
    // The parser would quote the line, which can hold the runner's token.
    throw new Fault("policy", `${path} is not valid TOML`);
  }
  return {
    concurrent: Number(dig(config, "concurrent")) || 1,
    runners: digList(config, "runners").map((runner) => ({
      url: digText(runner, "url"),
      caFile: digText(runner, "tls-ca-file"),
      isOurs: digList(runner, "custom", "prepare_args").slice(0, 2).join(" ") === "gitlab prepare",
      limit: Number(dig(runner, "limit")) || Infinity,
      prepareSeconds: Number(dig(runner, "custom", "prepare_exec_timeout")) || undefined,
    })),
  };
}

/** The CA that the runner itself trusts for this server, beside the system's. The runner does not pass it on. */
export function gitlabCa(settings: Settings, server: URL, env: Env): string | undefined {
  const { ca_cert, runner_config = DEFAULT_RUNNER_CONFIG } = settings.gitlab ?? {};
  const isSame = (url = ""): boolean => URL.canParse(url) && new URL(url).host === server.host;
  const byName = join(dirname(runner_config), "certs", `${server.hostname}.crt`);
  const file =
    ca_cert ??
    readRunnerConfig(runner_config)?.runners.find(({ url, caFile }) => caFile && isSame(url))?.caFile ??
    (env.CI_SERVER_TLS_CA_FILE || (existsSync(byName) ? byName : undefined));
  return file && settingFile(settings, file, "GitLab's CA", "policy");
}
