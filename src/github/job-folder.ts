import { mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { isAbsolute, join } from "node:path";
import { causeOf, Fault } from "../base/fault";
import type { Env } from "../base/files";

const PREFIX = "jobguard-secrets-";
/** No secret has a dot in its name. */
export const TOKEN_FILE = "vault.token";
export const GITHUB_TOKENS_FILE = "github.tokens";

/** A job's secret files. `RUNNER_TEMP` is mounted in containers, and the runner empties it after each job. */
export class JobFolder {
  private path?: string;

  constructor(private readonly env: Env) {}

  write(name: string, value: Buffer | string): string {
    const { RUNNER_TEMP: temp = "" } = this.env;
    if (!isAbsolute(temp)) throw new Fault("delivery", "RUNNER_TEMP does not name a folder");
    try {
      this.path ??= mkdtempSync(join(temp, PREFIX));
      writeFileSync(join(this.path, name), value, { mode: 0o600, flag: "wx" });
      return join(this.path, name);
    } catch (error) {
      throw new Fault("delivery", `cannot write ${name} under RUNNER_TEMP: ${causeOf(error)}`);
    }
  }

  remove(): void {
    if (this.path) rmSync(this.path, { recursive: true, force: true });
  }
}

export function jobFolders({ RUNNER_TEMP: temp = "" }: Env): string[] {
  return isAbsolute(temp)
    ? readdirSync(temp)
        .filter((name) => name.startsWith(PREFIX))
        .map((name) => join(temp, name))
    : [];
}
