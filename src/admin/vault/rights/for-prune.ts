import type { Policy } from "../../../policy/policy";
import { dig } from "../../../base/json";
import { methodOf, signsClaims } from "../../../stores/vault/applicant";
import { authMount } from "../../../stores/vault/login";
import { kvMountOf } from "../../../stores/vault/store";
import type { Browser } from "../browser";
import type { MountFinder } from "../rule-grants";
import type { Rights } from "./list";

const KEPT = "For vault prune: old run keys and approval codes. This reads none of them.";
const ENTITIES = "For vault prune: old entities. Vault cannot limit these to the pool's own.";

export async function addPrune(
  rights: Rights,
  policy: Policy,
  browser: Browser,
  mountOf: MountFinder,
  oidc: boolean,
): Promise<void> {
  const kvMount = kvMountOf(policy.vault);
  if ((await mountOf(`${kvMount}/x`)).kv === "2") {
    rights.add(KEPT, `${kvMount}/metadata/runs/*`, "list");
    rights.only(KEPT, `${kvMount}/metadata/runs/+/+/key`, "read", "delete");
    rights.add(KEPT, `${kvMount}/metadata/approvals/${policy.pool ?? "default"}/*`, "delete", "list");
  }
  if (!signsClaims(policy) && methodOf(policy) !== "oidc") return;
  const [own, beside] = [authMount(policy), `${authMount(policy)}-oidc`];
  const hasBeside = oidc || dig(await browser.read("sys/auth"), `${beside}/`);
  for (const mount of hasBeside ? [own, beside] : [own]) {
    rights.add(ENTITIES, `auth/${mount}/config`, "read");
    rights.add(ENTITIES, `sys/leases/lookup/auth/${mount}/login/`, "list", "sudo");
  }
  // Set-up's own rights show whose the one mount is. These show it for the other.
  const other = oidc ? own : beside;
  if (hasBeside) rights.add(ENTITIES, `auth/${other}/role/`, "list");
  if (hasBeside) rights.add(ENTITIES, `auth/${other}/role/+`, "read");
  rights.add(ENTITIES, "identity/entity-alias/id/", "list");
  rights.add(ENTITIES, "identity/entity/id/+", "read", "delete");
  rights.add(ENTITIES, "auth/token/accessors/", "list", "sudo");
  rights.add(ENTITIES, "auth/token/lookup-accessor", "update");
}
