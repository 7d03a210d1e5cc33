import { Fault } from "../../base/fault";
import { digText, type Fields } from "../../base/json";
import { GUARD_ROLE } from "../../stores/vault/grant";
import type { Browser } from "./browser";
import { isMadeBySetup, isSetupsName, type LoginMount } from "./login-mount";
import { markOf, ownerIn, POLICIES, policyName, type Owner, type Write } from "./marks";
import { ifAllowed } from "./refusals";

// Vault's policies are in one list for all pools, and it ignores the case of their names. So the pools `prod` and
// `Prod` ask for the same policies, and so do a rule `guard` of the pool `a` and the guard of the pool `a-rule`.

/** Captures the pool from the folders that 0.1.0 and 0.2.0 granted, such as `secret/data/approvals/builders/*`. */
const POOL_FOLDER = /\/(?:pools|approvals)\/([\w.-]+)\/(?:\{\{identity\.entity\.name\}\}\/)?\*"/;
const COMMENT_OR_ACCESSOR = /^#.*\n|(?<=aliases\.)[^.]+/gm;

const isSameText = (one: string, other: string): boolean =>
  one.replace(COMMENT_OR_ACCESSOR, "") === other.replace(COMMENT_OR_ACCESSOR, "");

/** Another login mount for which the policy is, or is about to be, written. */
async function rivalMount(browser: Browser, own: string, name: string): Promise<string | undefined> {
  const prefixOf = (mount: string): string => policyName(mount, "").toLowerCase();
  for (const [path, entry] of Object.entries(((await browser.read("sys/auth")) ?? {}) as Fields)) {
    const mount = path.slice(0, -1);
    const role = name.slice(prefixOf(mount).length);
    if (mount === own || digText(entry, "type") !== "jwt" || !name.startsWith(prefixOf(mount))) continue;
    if (prefixOf(mount) === prefixOf(own) && ownerIn(digText(entry, "description"))) return mount;
    const found = isSetupsName(role) && (await ifAllowed(browser.read(`auth/${mount}/role/${role}`)));
    if (isMadeBySetup(mount, role, found)) return mount;
  }
  return undefined;
}

/** A policy with no mark is adopted if an earlier release wrote it for this pool. `wanted` is absent for a removal. */
async function whyForeign(
  browser: Browser,
  mount: LoginMount,
  owner: Owner,
  path: string,
  wanted?: string,
): Promise<string | undefined> {
  const name = path.slice(POLICIES.length).toLowerCase();
  const text = digText(await browser.read(path), "policy");
  const marked = ownerIn(text);
  if (marked)
    return markOf(marked) === markOf(owner)
      ? undefined
      : `belongs to the pool ${marked.pool}${marked.mount ? ` at auth/${marked.mount}` : ""}`;
  const rival = await rivalMount(browser, mount.path, name);
  if (rival) return `also serves the pool at auth/${rival}`;
  if (text === undefined) return undefined;
  const pool = POOL_FOLDER.exec(text)?.[1];
  if (pool && pool !== owner.pool) return `belongs to the pool ${pool}`;
  const isOfOwnRole = [...mount.own.keys()].some(
    (role) => policyName(mount.path, role).toLowerCase() === name,
  );
  const isForApprovers = pool !== undefined && !owner.mount;
  return isOfOwnRole || isForApprovers || (wanted && isSameText(text, wanted))
    ? undefined
    : "was not written by jobguard for this pool";
}

/** Stops if a write would replace a role or a policy that is not the pool's. */
export async function expectOwnObjects(browser: Browser, mount: LoginMount, writes: Write[]): Promise<void> {
  for (const [path, body] of writes) {
    const role = mount.others.find((name) => path === `auth/${mount.path}/role/${name}`);
    if (role)
      throw new Fault(
        "policy",
        `the role ${path} was not written by jobguard, so nothing was changed`,
        `To log in to it, set \`role: ${role}\` on the rule. Otherwise rename the rule, or delete the role.`,
      );
    const wanted = digText(body, "policy");
    const owner = ownerIn(wanted);
    const why = owner && (await whyForeign(browser, mount, owner, path, wanted));
    if (why)
      throw new Fault(
        "policy",
        `the Vault policy ${path.slice(POLICIES.length).toLowerCase()} ${why}, so nothing was changed`,
        "Vault ignores the case of a policy's name. Rename this pool or its rule. If the other is no longer in use, delete its mount and policies.",
      );
  }
}

/** A role that the policy no longer needs goes with its Vault policy, unless another pool has that too. */
export async function removalsOf(
  browser: Browser,
  mount: LoginMount,
  pool: string,
  role: string,
): Promise<string[]> {
  const path = POLICIES + policyName(mount.path, role);
  const isOwn =
    (await browser.read(path)) && !(await whyForeign(browser, mount, { pool, mount: mount.path }, path));
  // The policy goes first, since a role that is left over is found again by the next run.
  return [...(isOwn ? [path] : []), `auth/${mount.path}/role/${role}`];
}

/** When 0.2.0 set a second pool up on a mount, it left the first one's keys there, and no other trace of it. */
export async function adoptionWarnings(
  browser: Browser,
  mount: LoginMount,
  keys: string[],
): Promise<string[]> {
  const found = [
    ...(keys.length > 1 ? [`the keys ${keys.join(", ")}`] : []),
    ...(mount.others.length > 0 ? [`the roles ${mount.others.join(", ")}`] : []),
  ];
  if (mount.own.size === 0 || found.length === 0) return [];
  const guard = await browser.read(POLICIES + policyName(mount.path, GUARD_ROLE));
  return ownerIn(digText(guard, "policy"))
    ? []
    : [
        `auth/${mount.path} is adopted with ${found.join(" and ")}. Every key there can sign for every role, so if the mount was ever shared, retire the keys and move the roles that are not this pool's`,
      ];
}
