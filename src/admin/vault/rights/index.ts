import type { Env } from "../../../base/files";
import type { Policy } from "../../../policy/policy";
import { methodOf, signsClaims } from "../../../stores/vault/applicant";
import type { Session } from "../../../stores/vault/client";
import { kvMountOf } from "../../../stores/vault/store";
import { Browser } from "../browser";
import { NO_WISHES } from "../keys/wishes";
import { POLICIES } from "../marks";
import { mountFinder, planSetup } from "../plan";
import { addCheck } from "./for-check";
import { addPrune } from "./for-prune";
import { addOverview, addSetup, fenceOff } from "./for-setup";
import { Rights, type Right } from "./list";

export interface RightsOptions {
  check?: boolean;
  prune?: boolean;
  oidc?: boolean;
  kvMount?: string;
}

export interface Needs {
  rights: Right[];
  /** What these rights allow beyond their purpose. */
  cautions: string[];
  assumed: string[];
}

const ROLES_GRANT_ANYTHING =
  "Whoever writes roles can grant anything, also to themselves. Guard a token with this policy as you would an admin's.";
const PATTERN_IS_WIDER =
  "Vault cannot keep the pattern for the rules' policies from a later policy whose name starts alike, such as a new rule's -extra.";
const WILDCARD_IS_WIDER =
  "Vault has no wildcard for a part of a segment. So a pattern such as acme/web-* becomes acme/+, and reads that secret of every repository of acme.";
const BLIND =
  "Vault was not asked, so this assumes that each secret is on a KV v2 mount named by its first segment, unless vault.kv says otherwise, and that the pool has no roles of the other kind of grant and none made by hand";

/** OpenBao judges a request for a policy by its name in lower case, and Vault by the name as it was sent. */
function inBothSpellings(right: Right): Right[] {
  const path = right.path.toLowerCase();
  return path.startsWith(POLICIES) && path !== right.path ? [right, { ...right, path }] : [right];
}

/** The least that a token needs. Without a session, Vault looks empty. */
export async function needsOf(
  policy: Policy,
  { check = false, prune = false, oidc, kvMount }: RightsOptions,
  env: Env,
  session?: Session,
): Promise<Needs> {
  const [browser, rights] = [new Browser(session), new Rights()];
  const isSetUpByHand = !signsClaims(policy) && methodOf(policy) !== "oidc";
  // No right depends on an audience or an owner, so the plan is not to ask for them.
  const options = { oidc, kvMount, wishes: NO_WISHES, ownerId: ["0"] };
  const plan =
    isSetUpByHand && (check || prune)
      ? undefined
      : await planSetup(policy, options, { VAULT_ADDR: "https://vault", ...env }, browser);
  const mountOf = mountFinder(policy, browser, plan?.layout.kvMount ?? kvMountOf(policy.vault));

  addOverview(rights);
  if (plan) await addSetup(rights, plan, browser, mountOf);
  const sawPolicies = !plan || (await fenceOff(rights, plan, browser, check));
  if (check) await addCheck(rights, policy, browser, mountOf, plan);
  if (prune)
    await addPrune(
      rights,
      policy,
      browser,
      mountOf,
      plan?.layout.oidc === true && methodOf(policy) !== "oidc",
    );
  return {
    rights: rights.all.flatMap(inBothSpellings),
    cautions: [
      ...(plan ? [ROLES_GRANT_ANYTHING] : []),
      ...(plan?.rules ? [PATTERN_IS_WIDER] : []),
      ...(check ? [WILDCARD_IS_WIDER] : []),
    ],
    assumed: [
      ...(session ? browser.warnings : [BLIND]),
      ...(sawPolicies
        ? []
        : ["your token may not list sys/policies/acl/, so no other pool's policy is denied"]),
    ],
  };
}
