import { Fault } from "../../../base/fault";
import type { Policy } from "../../../policy/policy";
import { methodOf, signsClaims } from "../../../stores/vault/applicant";
import { authMount } from "../../../stores/vault/login";
import type { Browser } from "../browser";
import { expectOwnMount, readLoginMount } from "../login-mount";
import { readRecord, trustedBy, type KeyEntry } from "./record";
import { engineOf, readSigningKey } from "./signing";

export interface ListedKey {
  id: string;
  /** Null for a key that jobguard did not add, or added before it kept a record. */
  name: string | null;
  added: string | null;
  retired: string | null;
  /** Whether Vault accepts it now, whatever the record says. */
  trusted: boolean;
}

/** The trusted keys first, and each kind in the order in which they came. */
export async function listKeys(browser: Browser, policy: Policy): Promise<ListedKey[]> {
  if (!signsClaims(policy)) throw new Fault("policy", "only a pool with a runner key or transit has keys");
  const mount = await readLoginMount(browser, authMount(policy));
  if (!mount.config)
    throw new Fault("store", `auth/${mount.path} is not set up`, "Run `jobguard vault setup`.");
  await expectOwnMount(browser, mount, policy, false);
  const trusted = trustedBy(mount.config);
  const record = new Map<string, KeyEntry>(
    (await readRecord(browser, mount.path)).map((each) => [each.id, each]),
  );
  // Also for a pool that has left transit, whose token may then no longer read the key.
  const pool = policy.pool ?? "";
  const found = (await engineOf(browser, pool)) ? readSigningKey(browser, pool) : undefined;
  const signing = await (methodOf(policy) === "transit" ? found : found?.catch(() => undefined));
  for (const { id, name, made } of signing?.versions ?? [])
    if (trusted.has(id) || record.has(id))
      record.set(id, { version: 1, id, ...record.get(id), name, added: made });
  return [...new Set([...trusted.keys(), ...record.keys()])]
    .map((id) => {
      const { name = null, added = null, retired = null } = record.get(id) ?? {};
      return { id, name, added, retired, trusted: trusted.has(id) };
    })
    .sort(
      (one, other) =>
        Number(other.trusted) - Number(one.trusted) || (one.added ?? "").localeCompare(other.added ?? ""),
    );
}
