import type { Deadline } from "../deadline";
import type { Env } from "../files";
import { hostPolicyPath, PolicyFile } from "../policy/load";
import { revoke, VaultClient, vaultConnection } from "../stores/vault/index";

/** Revokes the token that was kept for a job, and with it the job's leases. Gives the reason if it could not. */
export function releaseToken(token: string, env: Env, deadline: Deadline): Promise<string | undefined> {
  const settings = new PolicyFile(hostPolicyPath(env)).validate();
  return revoke(new VaultClient(vaultConnection(settings, env)), token, deadline);
}
