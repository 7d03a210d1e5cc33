import type { Deadline } from "../deadline";
import type { Value } from "../policy/schema/settings";
import { localValue } from "../policy/values";
import { fill } from "../secrets/path";
import { readVaultText, VaultAccess, VaultStore } from "../stores/vault/index";
import type { Run } from "./run";

export function vaultOf(run: Run): VaultAccess {
  const { settings, env, credential, platform } = run;
  return (run.vault ??= new VaultAccess({
    settings,
    env,
    credential,
    idToken: (...request) => platform.idToken(...request),
  }));
}

/** The text of a setting, wherever the policy says that it is kept. */
export async function settingText(
  run: Run,
  value: Value,
  defaultKey: string,
  deadline: Deadline,
): Promise<string> {
  const { settings, job, rule } = run;
  if (typeof value === "string" || !value.vault) return localValue(value, settings.folder, run.env);
  const store = new VaultStore(vaultOf(run).session(job, rule, deadline), settings.vault);
  return readVaultText(store, fill(value.vault, { origin: job.origin }, settings.pool), defaultKey);
}
