import type { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import type { Value } from "../policy/schema/settings";
import { localValue } from "../policy/values";
import { fill } from "../secrets/path";
import { readVaultText, RUN_SETUP, VaultAccess, VaultStore } from "../stores/vault/index";
import type { Run } from "./run";

export function vaultOf(run: Run): VaultAccess {
  const { settings, env, credential, platform } = run;
  const identity = { settings, env, credential, idToken: platform.idToken.bind(platform) };
  run.vault ??= new VaultAccess(identity, run.connection);
  run.connection = run.vault.client.connection;
  return run.vault;
}

/** The text of a setting, wherever the policy says that it is kept. */
export async function settingText(
  run: Run,
  value: Value,
  defaultKey: string,
  deadline: Deadline,
): Promise<string> {
  const { settings, job, rule } = run;
  if (typeof value === "string" || !value.vault) return localValue(value, settings, run.env);
  const store = new VaultStore(vaultOf(run).guardSession(job, rule, deadline), settings.vault);
  const place = fill(value.vault, { origin: job.origin }, settings.pool);
  return readVaultText(store, place, defaultKey).catch((error: unknown) => {
    const isUngranted = error instanceof Fault && error.code === "secret-forbidden";
    throw isUngranted ? new Fault(error.code, error.message, `${RUN_SETUP}.`) : error;
  });
}
