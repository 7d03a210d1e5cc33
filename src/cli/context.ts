import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import type { Command } from "commander";
import { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import { readText, writeAll, type Env } from "../base/files";
import { DEFAULT_POLICY, PolicyFile } from "../policy/load";
import type { Settings } from "../policy/policy";
import { VaultClient, type Session } from "../stores/vault/client";
import { vaultVariable } from "../stores/vault/address";
import { vaultConnection } from "../stores/vault/connection";
import { present } from "./terminal";

export interface Context {
  env: Env;
  /** The `hook` folder that this command runs from. */
  hookFolder: string;
  /** 0 fine, 1 refused or findings, 2 could not run. */
  status: number;
}

export type Register = (program: Command, context: Context) => void;

export const say = (...texts: string[]): void => writeAll(1, present(texts, 1));
export const note = (...texts: string[]): void => writeAll(2, present(texts, 2));
/** The escape keeps the JSON's meaning, and keeps a runner from finding a command in it. */
export const sayJson = (value: unknown): void =>
  writeAll(1, `${JSON.stringify(value, undefined, 2).replaceAll("##[", "#\\u0023[")}\n`);

export const noteFault = ({ message, hint }: Fault): void =>
  note(`jobguard: ${message}.`, ...(hint ? [hint] : []));

export const POLICY_FLAG = [
  "--policy <file>",
  `the policy (default: JOBGUARD_POLICY, else ${DEFAULT_POLICY})`,
] as const;
export const JSON_FLAG = ["--json", "report as JSON"] as const;

export const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

export const policyPath = (env: Env, given?: string): string =>
  given ?? (env.JOBGUARD_POLICY || DEFAULT_POLICY);

/** For commands that also work where there is no policy, from variables alone. */
export function optionalSettings(env: Env, given?: string): Settings {
  const path = policyPath(env, given);
  return path === DEFAULT_POLICY && !existsSync(path)
    ? { folder: resolve(".") }
    : new PolicyFile(path).validate();
}

/** The token of the person at the keyboard, where the `vault` command would look for it. */
export function personalToken(env: Env): string | undefined {
  const file = join(homedir(), ".vault-token");
  return (
    vaultVariable(env, "TOKEN") ??
    (existsSync(file) ? readText(file, "the token", "login").trim() : undefined)
  );
}

const REQUEST_WAIT = 30_000;

export function personalSession(settings: Settings, env: Env): Session {
  const token = personalToken(env);
  if (!token)
    throw new Fault(
      "login",
      "there is no Vault token",
      "Set VAULT_TOKEN, or run `vault login`. In a job, set export_token on its rule.",
    );
  const client = new VaultClient(vaultConnection(settings, env));
  return (...request) => client.session(token, new Deadline(REQUEST_WAIT))(...request);
}
