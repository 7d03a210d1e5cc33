import { digText } from "../../../base/json";
import { vaultSecretsOf } from "../../../policy/needs";
import type { Policy } from "../../../policy/policy";
import { insertsOf } from "../../../secrets/path";
import { methodOf } from "../../../stores/vault/applicant";
import { encodePath } from "../../../stores/vault/client";
import { GUARD_ROLE, RULE_ROLE_PREFIX } from "../../../stores/vault/grant";
import { apiPath } from "../../../stores/vault/mounts";
import { signPolicy, transitMount } from "../../../stores/vault/signing-key";
import type { Browser } from "../browser";
import { recordPath } from "../keys/record";
import { signingKeyPath } from "../keys/signing";
import { ownerIn, POLICIES, policyName } from "../marks";
import { setupWrites } from "../objects";
import { guardPathsOf, type Planned } from "../plan";
import { Forbidden, ifAllowed } from "../refusals";
import { rulesWithGrants, type MountFinder } from "../rule-grants";
import { formsOf } from "../templates";
import { TICKET_PREFIX } from "../turn";
import { exactly, type Rights } from "./list";

/** Vault asks for `create` only where it tells a new object from an old one, which it does for roles alone. */
const WRITE_ROLE = ["create", "read", "update"];
const WRITE = ["read", "update"];

const FIRST_RUN = "Only for the first run: enable what the pool needs.";
const SPELLING = "See how the folders in a path with facts are spelled. This shows names, and no secret.";

export function addOverview(rights: Rights): void {
  for (const path of ["sys/auth", "sys/mounts"]) rights.add("See which mounts there are.", path, "read");
}

export const rolesOf = (plan: Planned): string[] =>
  setupWrites(plan).flatMap(([path]) => path.split(`auth/${plan.authMount}/role/`)[1] ?? []);

function addObjects(rights: Rights, plan: Planned): void {
  const { authMount: mount, layout, rules } = plan;
  const login = "The pool's login mount and its roles.";
  rights.add(login, `auth/${mount}/config`, ...WRITE);
  rights.add(login, `auth/${mount}/role/`, "list");
  const own = (path: string, ...more: string[]): void =>
    rights.add("The pool's Vault policies.", path, ...WRITE, ...more);
  // Rules come and go with each merge.
  for (const role of rules ? [GUARD_ROLE, `${RULE_ROLE_PREFIX}*`] : rolesOf(plan)) {
    const more = role.endsWith("*") ? ["delete"] : [];
    rights.add(login, `auth/${mount}/role/${role}`, ...WRITE_ROLE, ...more);
    own(POLICIES + policyName(mount, role), ...more);
  }
  rights.add("Take turns with other runs.", `auth/${mount}/role/${TICKET_PREFIX}*`, ...WRITE_ROLE, "delete");
  if (!layout.oidc) own(recordPath(mount));
  for (const [path] of setupWrites(plan)) if (path.startsWith(POLICIES)) own(path);
  if (methodOf(plan.policy) !== "transit" || layout.oidc) return;
  const [signing, key] = ["The signing key. These cannot sign with it.", signingKeyPath(layout.pool)];
  own(POLICIES + signPolicy(layout.pool));
  rights.add(signing, key, ...WRITE);
  rights.add(signing, `${key}/rotate`, "update");
  rights.add(FIRST_RUN, `sys/mounts/${transitMount(layout.pool)}`, "update");
}

export async function addIncludes(rights: Rights, policy: Policy, mountOf: MountFinder): Promise<void> {
  const places = (policy.include ?? []).flatMap((each) => (typeof each === "object" && each.vault) || []);
  for (const path of places.flatMap((place) => guardPathsOf(policy, place)))
    rights.add(
      "The documents that the policy includes.",
      exactly(apiPath(await mountOf(path), path)),
      "read",
    );
}

/** `form` is a path with claims, as `secret/${repository_owner}/${repository_name}/npm`. */
export async function addFolders(rights: Rights, form: string, mountOf: MountFinder): Promise<void> {
  const [mount, segments] = [await mountOf(form), form.split("/")];
  if (!mount.kv || insertsOf(mount.path).length > 0) return;
  const pattern = segments.map((each) =>
    insertsOf(each).length > 0 ? "+" : exactly(`${each}/`).slice(0, -1),
  );
  for (const [index, segment] of pattern.entries())
    if (segment === "+")
      rights.add(SPELLING, apiPath(mount, `${pattern.slice(0, index).join("/")}/`, "metadata"), "list");
}

async function addLookups(
  rights: Rights,
  { policy }: Planned,
  browser: Browser,
  mountOf: MountFinder,
): Promise<void> {
  if (policy.vault?.grants === "rules") await addIncludes(rights, policy, mountOf);
  for (const rule of rulesWithGrants(policy))
    for (const [, { path }] of vaultSecretsOf(policy, rule))
      for (const form of formsOf(policy, rule, path)) await addFolders(rights, form, mountOf);
  // Vault describes such a mount to a token that has any right on it.
  for (const mount of browser.childMounts)
    if (!rights.all.some(({ path }) => path.startsWith(`${mount}/`)))
      rights.add("Find a mount in a child namespace.", exactly(`${mount}/jobguard-no-such-path/`), "list");
}

/** Such as the roles of tiers after a move to rules, or a role by hand that set-up must tell from its own. */
function addPresent(rights: Rights, { removals }: Planned, asked: string[]): void {
  const why = "What Vault has now: see whose it is, and remove what the pool no longer needs.";
  for (const path of removals) rights.add(why, exactly(path), "read", "delete");
  for (const path of asked.filter((each) => /^(?:auth|sys)\/[^?]*$/.test(each)))
    rights.add(why, exactly(path), "read");
  // The folders of a mount that has a fact in its own name.
  for (const folder of asked.flatMap((each) => /^(?!auth\/)(.*\/)\?list=true$/.exec(each)?.[1] ?? []))
    if (!rights.gives(decodeURIComponent(folder), "list"))
      rights.add(SPELLING, exactly(decodeURIComponent(folder)), "list");
}

/** `asked` is what making the plan has read. */
export async function addSetup(
  rights: Rights,
  plan: Planned,
  browser: Browser,
  mountOf: MountFinder,
): Promise<void> {
  const { asked } = browser;
  rights.add(FIRST_RUN, `sys/auth/${plan.authMount}`, "update", "sudo");
  for (const [path] of plan.missing)
    if (path.startsWith("sys/mounts/")) rights.add(FIRST_RUN, path, "update");
  addObjects(rights, plan);
  await addLookups(rights, plan, browser, mountOf);
  if (!browser.isBlind) addPresent(rights, plan, asked);
}

/**
 * Vault's one wildcard ends a path, so `jobguard-a-rule-*` also matches the admin's `-extra` policies and those of a
 * pool `a-rule-b`. Those that are known are taken out by name. Tells whether Vault's list of policies was seen.
 */
export async function fenceOff(
  rights: Rights,
  plan: Planned,
  browser: Browser,
  readsExtras: boolean,
): Promise<boolean> {
  const why = "Not set-up's own, though the pattern above matches them.";
  const own = [...setupWrites(plan).map(([path]) => path), ...plan.removals];
  const start = policyName(plan.authMount, RULE_ROLE_PREFIX);
  for (const { role } of plan.rules ?? [])
    rights.only(why, `${POLICIES}${policyName(plan.authMount, role)}-extra`, readsExtras ? "read" : "deny");
  const names = plan.rules ? await ifAllowed(browser.list(POLICIES.slice(0, -1))) : [];
  if (names instanceof Forbidden) return false;
  for (const name of names.filter((each) => each.startsWith(start.toLowerCase()))) {
    const path = POLICIES + start + name.slice(start.length);
    if (own.includes(path) || !rights.gives(path, "delete")) continue;
    const owner = ownerIn(digText(await browser.read(encodePath(path)), "policy"));
    if (owner?.mount !== plan.authMount) rights.only(why, exactly(path), "deny");
  }
  return true;
}
