import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { readText, type Env } from "../../base/files";
import type { Settings } from "../../policy/policy";
import { vaultVariable } from "../../stores/vault/address";
import { VaultClient, type Session } from "../../stores/vault/client";
import { vaultConnection } from "../../stores/vault/connection";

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
