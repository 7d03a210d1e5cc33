// A real Vault with one secret, and a host whose one rule reads it.
import { APP, startVault } from "../support";

export const allow = [{ ...APP, secrets: { KEY: "secret/repos/acme/app/a#key" } }];
export const GIVEN = { KEY: "a-secret-value" };

/** The Vault policy `reader` is for logins whose role a test writes itself. */
export async function startWithOneSecret(tls?) {
  const vault = await startVault(tls);
  const host = await vault.host({ allow });
  await vault.put("secret/repos/acme/app/a", { key: GIVEN.KEY });
  await vault.write("sys/policies/acl/reader", { policy: 'path "secret/*" { capabilities = ["read"] }' });
  return { vault, host };
}
