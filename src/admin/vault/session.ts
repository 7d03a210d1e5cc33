import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { readText, type Env } from "../../base/files";
import { LIMITS } from "../../base/limits";
import type { Settings } from "../../policy/policy";
import { vaultVariable } from "../../stores/vault/address";
import { VaultClient, type Session } from "../../stores/vault/client";
import { vaultConnection, type Connection } from "../../stores/vault/connection";

/** The token of the person at the keyboard, where the `vault` command would look for it. */
export function personalToken(env: Env): string | undefined {
  const file = join(homedir(), ".vault-token");
  return (
    vaultVariable(env, "TOKEN") ??
    (existsSync(file) ? readText(file, "the token", "login").trim() : undefined)
  );
}

const REQUEST_WAIT = 30_000;

/** Vault gives up on a request after 90 seconds, unless it is set otherwise. */
const LISTING_WAIT = 100_000;

function sessionOn(connect: () => Connection, env: Env, wait: number): Session {
  const token = personalToken(env);
  if (!token)
    throw new Fault(
      "login",
      "there is no Vault token",
      "Set VAULT_TOKEN, or run `vault login`. In a job, set export_token on its rule.",
    );
  const client = new VaultClient(connect());
  return (...request) => client.session(token, new Deadline(wait))(...request);
}

export const personalSession = (settings: Settings, env: Env): Session =>
  sessionOn(() => vaultConnection(settings, env), env, REQUEST_WAIT);

/** Vault has no pages for its aliases and tokens. It lists them all in one answer, which is slow and large. */
export function listingSession(settings: Settings, env: Env): Session {
  const { route, ...connection } = vaultConnection(settings, env);
  const timeout = Math.max(route.timeout ?? 0, LISTING_WAIT);
  const roomy = { ...connection, route: { ...route, timeout, limit: LIMITS.listingBytes } };
  return sessionOn(() => roomy, env, timeout + REQUEST_WAIT);
}
