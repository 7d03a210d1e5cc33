import type { Deadline } from "../../../base/deadline";
import { Fault } from "../../../base/fault";
import type { Env } from "../../../base/files";
import type { Fields } from "../../../base/json";
import { credentialOnDisk } from "../../../identity/credential";
import type { Settings } from "../../../policy/policy";
import type { HostAuth } from "../../../policy/schema/vault-auth";
import type { VaultClient } from "../client";
import { loginAt, type Token } from "../login";
import { ownMountFixes } from "../login-fixes";

/** What the host's own login draws on. */
export interface Host {
  client: VaultClient;
  settings: Settings;
  env: Env;
}

async function fieldsFor(auth: HostAuth, host: Host, deadline: Deadline): Promise<Fields> {
  const { method, role, role_id } = auth;
  const { client, settings, env } = host;
  const text = credentialOnDisk(settings)()?.trim();
  if (text === "") throw new Fault("key", "the file with the host's credential is empty");
  if (method === "approle") return { role_id, secret_id: text };
  if (method === "aws") {
    const { iamLoginFields } = await import("../../aws/iam-login");
    return { role, ...(await iamLoginFields(auth, { settings, env, deadline })) };
  }
  if (method !== "cert") return { role, jwt: text };
  if (client.connection.route.tls?.cert) return { name: role };
  throw new Fault("key", "the host has no client certificate", "Set vault.client_cert and vault.client_key.");
}

export async function logInAsHost(host: Host, deadline: Deadline): Promise<Token> {
  const auth = host.settings.vault?.auth?.host;
  if (!auth) throw new Fault("policy", "the policy has no vault.auth.host");
  const fields = await fieldsFor(auth, host, deadline);
  const fixes = ownMountFixes(auth.method, "vault.auth.host", fields.jwt as string | undefined);
  return loginAt(host.client, `auth/${auth.mount ?? auth.method}/login`, fields, deadline, fixes);
}
