import type { Env } from "../base/files";
import type { GitLabSettings } from "./config";
import { ContainerExecutor } from "./container";
import type { Executor } from "./executor";
import type { Response } from "./response";
import { ShellExecutor } from "./shell";

export function executorFor(settings: GitLabSettings, response: Response, env: Env): Executor {
  return new (settings.executor === "shell" ? ShellExecutor : ContainerExecutor)(settings, response, env);
}
