import type { Deadline } from "../base/deadline";
import { causeOf } from "../base/fault";
import type { Env } from "../base/files";
import { hostPolicyPath, PolicyFile } from "../policy/load";
import type { Settings } from "../policy/policy";
import { revokeTokens, type GitHubTokens } from "./github/api";
import { revoke, VaultClient, vaultConnection } from "./vault/index";

/** The tokens that outlive the guard, and are revoked when the job ends. */
export interface Kept {
  /** Vault's. */
  keptToken?: string;
  githubTokens?: GitHubTokens;
}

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
