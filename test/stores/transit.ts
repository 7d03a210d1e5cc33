// A real Vault whose pool signs with Transit, and a host that has no key.
import { expect } from "vitest";
import { APP, Host, startVault } from "../support";

export const SIGN = "jobguard-builders-sign";
export const KEY = "jobguard-builders-transit/keys/runner";
export const GIVEN = { KEY: "a-secret-value" };
export const RULE = { ...APP, ref: "refs/heads/main", secrets: { KEY: "secret/app#key" } };

export async function startPool(allow, tls?) {
  const vault = await startVault(tls);
  const host = new Host();
  const use = (auth, { vault: settings, consume_key, ...more } = {}) =>
    host.setPolicy({
      pool: "builders",
      allow,
      ...more,
      vault: {
        address: vault.address,
        grants: "rules",
        ...settings,
        auth: { method: "transit", audience: "vault", consume_key, host: auth },
      },
    });
  const admin = async (...words) => {
    const { status, text } = await host.cli(words, { env: { VAULT_TOKEN: "root" } });
    expect(status, text).toBe(0);
    return text;
  };
  let roles = 0;
  /** A new role of the hosts', with a secret id on the host. */
  const approle = async (settings = {}) => {
    const role = `auth/approle/role/hosts-${++roles}`;
    await vault.write(role, { token_policies: SIGN, role_id: `id-${roles}`, ...settings });
    const { secret_id } = (await vault.write(`${role}/secret-id`)).data;
    return { method: "approle", role_id: `id-${roles}`, key: host.write(`secret-${roles}.id`, secret_id) };
  };
  /** How many tokens could sign now. */
  const signers = async () => {
    const { keys } = (await vault.call("GET", "auth/token/accessors?list=true")).data;
    const lookUp = (accessor) => vault.call("POST", "auth/token/lookup-accessor", { accessor });
    const tokens = await Promise.all(keys.map(lookUp));
    return tokens.filter(({ data }) => data?.policies.includes(SIGN)).length;
  };
  await vault.put("secret/app", { key: GIVEN.KEY });
  await vault.write("sys/auth/approle", { type: "approle" });
  use(await approle());
  await admin("vault", "setup");
  return { vault, host, use, admin, approle, signers };
}
