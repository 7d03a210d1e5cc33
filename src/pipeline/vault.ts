import type { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import { credentialOnDisk } from "../identity/credential";
import type { Value } from "../policy/schema/settings";
import { localValue } from "../policy/values";
import { fill } from "../secrets/path";
import { readVaultText, RUN_SETUP, VaultAccess, VaultStore } from "../stores/vault/index";
import type { Run } from "./run";

export function vaultOf(run: Run): VaultAccess {
  const { settings, env, platform, opened } = run;
  const identity = {
    settings,
    env,
    credential: credentialOnDisk(settings),
    idToken: platform.idToken.bind(platform),
    rootSigner: run.handover?.signer,
  };
  return (opened.vault ??= new VaultAccess(identity, opened.connection));
}

/** The text of a setting, wherever the policy says that it is kept. */
export async function settingText(
  run: Run,
  value: Value,
  defaultKey: string,
  deadline: Deadline,
): Promise<string> {
  const { settings, job, trail } = run;
  if (typeof value === "string" || !value.vault) return localValue(value, settings, run.env);
  const store = new VaultStore(vaultOf(run).guardSession(job, trail.rule, deadline), settings.vault);
  const place = fill(value.vault, { origin: job.origin }, settings.pool);
  return readVaultText(store, place, defaultKey).catch((error: unknown) => {
    const isUngranted = error instanceof Fault && error.code === "secret-forbidden";
    throw isUngranted ? new Fault(error.code, error.message, `${RUN_SETUP}.`) : error;
  });
}
