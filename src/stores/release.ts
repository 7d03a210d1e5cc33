import type { Deadline } from "../deadline";
import { causeOf } from "../fault";
import type { Env } from "../files";
import type { Kept } from "../platform";
import { hostPolicyPath, PolicyFile } from "../policy/load";
import type { Settings } from "../policy/policy";
import { revokeTokens } from "./github/api";
import { revoke, VaultClient, vaultConnection } from "./vault/index";

/** Revokes what was kept for a job, and with Vault's token the job's leases. Gives a sentence for each that it could not. */
export async function release(
  { keptToken, githubTokens }: Kept,
  env: Env,
  deadline: Deadline,
  settings = (): Settings => new PolicyFile(hostPolicyPath(env)).validate(),
): Promise<string[]> {
  const inVault = async (token: string): Promise<string | undefined> =>
    revoke(new VaultClient(vaultConnection(settings(), env)), token, deadline);
  const [vault, github] = await Promise.all([
    keptToken && inVault(keptToken).catch(causeOf),
    githubTokens && revokeTokens(githubTokens, env, deadline),
  ]);
  return [
    ...(vault ? [`the Vault token is left to expire: ${vault}`] : []),
    ...(github ? [`a GitHub token is left to expire: ${github}`] : []),
  ];
}
