import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { dig, digList, digText } from "../../base/json";
import { TIERS } from "../../identity/claims";
import { ORIGINS } from "../../job";
import { referencesOf } from "../../policy/lint";
import { guardPlaces, mayAskPerson } from "../../policy/needs";
import type { Policy } from "../../policy/policy";
import { didYouMean } from "../../policy/validate";
import { fill, replaceInserts } from "../../secrets/path";
import { splitKey } from "../../secrets/reference";
import { keyReference } from "../../stores/github/key";
import { methodOf } from "../../stores/vault/applicant";
import { GUARD_ROLE, RULE_ROLE_PREFIX } from "../../stores/vault/grant";
import { audiencesOf, authMount } from "../../stores/vault/login";
import { apiPath, type Mount } from "../../stores/vault/mounts";
import { kvMountOf } from "../../stores/vault/store";
import type { Browser } from "./browser";
import { ACCESSOR_VARIABLE, policyName, type Setup } from "./objects";
import { ruleGrants, runKeyNotes, type MountFinder } from "./rule-grants";
import { planTrust, type TrustOptions } from "./trust";

export interface SetupOptions extends TrustOptions {
  kvMount?: string;
  /** False while some runners still have an earlier policy. */
  remove?: boolean;
}

export interface Planned extends Setup {
  /** The mounts to enable. */
  missing: string[];
  /** The roles and policies that nothing in the policy needs any more. */
  removals: string[];
  notes: string[];
  /** Those of the notes that say where Vault is wider than the rules. */
  limits: string[];
  /** Whether the pool has been set up before. */
  isLive: boolean;
}

/** `secret` or `team/kv`, but not `/secret`, `../sys` or `kv*`. */
const MOUNT_PATH = /^[\w-][\w./-]*$/;
/** Captures the mount `secret` from a tier's line `path "secret/data/repos/{{...`. KV v1 has no `/data`. */
const MOUNT_IN_TIER_POLICY = /^path "(.+?)(?:\/data)?\/repos\/\{\{/m;

function authMountFor(policy: Policy, options: SetupOptions): { mount: string; oidc: boolean } {
  const method = methodOf(policy);
  if (method !== "runner-key" && method !== "oidc")
    throw new Fault(
      "policy",
      `vault setup is for the runner key and OIDC, but the policy's method is ${method}`,
    );
  const beside = options.oidc === true && method !== "oidc";
  if (beside && policy.vault?.grants === "rules")
    throw new Fault("usage", "--oidc needs grants: tiers, since GitHub's token does not name the rule");
  return { mount: `${authMount(policy)}${beside ? "-oidc" : ""}`, oidc: beside || method === "oidc" };
}

/** A later run, from another shell or without the first one's flags, must not take the pool's secrets away. */
function kvMountFor(policy: Policy, options: SetupOptions, inUse: string | undefined): string {
  const flag = options.kvMount?.replace(/\/$/, "");
  if (flag !== undefined && !MOUNT_PATH.test(flag)) throw new Fault("usage", `${flag} is not a mount's path`);
  if (policy.vault?.grants !== "rules") return flag ?? policy.vault?.mount ?? inUse ?? "secret";
  if (flag === undefined || flag === kvMountOf(policy.vault)) return kvMountOf(policy.vault);
  throw new Fault(
    "usage",
    "with grants: rules the paths name their own mounts, so --kv-mount does nothing",
    "For approvals and run keys, set vault.mount in the policy.",
  );
}

/** With grants: rules, the pool's own mount is needed only if something is kept there. */
function needsKvMount(policy: Policy, kvMount: string): boolean {
  const places = [
    ...referencesOf(policy).map(({ path }) => path),
    ...guardPlaces(policy).map(({ place }) => place),
  ];
  return (
    policy.vault?.grants !== "rules" ||
    policy.allow.some((rule) => rule.run_key || mayAskPerson(rule)) ||
    places.some((path) => path.startsWith(`${kvMount}/`))
  );
}

/** Only a new pool gets a new engine. For one that serves jobs, an unknown name is far more likely a slip. */
async function checkKvMount(
  kvMount: string,
  found: Mount | undefined,
  isLive: boolean,
  browser: Browser,
): Promise<void> {
  if (found && (found.path !== kvMount || !found.kv))
    throw new Fault("usage", `${kvMount} is not a KV mount`);
  if (found || !isLive) return;
  const near = didYouMean(kvMount, await browser.mountPaths());
  throw new Fault(
    "usage",
    `Vault has no mount ${kvMount}, and the pool is in use, so nothing was changed`,
    near ?? `To move the pool there, first run \`vault secrets enable -path=${kvMount} kv-v2\`.`,
  );
}

function mountFinder(policy: Policy, browser: Browser, kvMount: string): MountFinder {
  return async (path) => {
    const found = await browser.mountOf(replaceInserts(path, () => "x"));
    if (found && path.startsWith(`${found.path}/`)) return found;
    const stated = Object.entries(policy.vault?.kv ?? {}).find(([mount]) =>
      path.startsWith(`${mount.replace(/\/$/, "")}/`),
    );
    if (stated) return { path: stated[0].replace(/\/$/, ""), kv: stated[1] };
    return path.startsWith(`${kvMount}/`)
      ? { path: kvMount, kv: "2" }
      : { path: path.split("/")[0] ?? "", kv: "2", assumed: true };
  };
}

/** `${origin}` is the one fact that a setting's path can hold. */
export function guardPathsOf(policy: Policy, place: string): string[] {
  return [...new Set(ORIGINS.map((origin) => splitKey(fill(place, { origin }, policy.pool)).path))];
}

function layoutNotes(policy: Policy, mount: string, kvMount: string, inUse: string | undefined): string[] {
  const outside = referencesOf(policy).filter(
    ({ store, path }) =>
      store === "vault" && !["repos", "pools"].some((top) => path.startsWith(`${kvMount}/${top}/`)),
  );
  const advice = `Grant it in a Vault policy named ${mount}-TIER-extra, or set vault.grants: rules.`;
  return [
    ...(inUse && inUse !== kvMount ? [`The pool now reads ${kvMount}/, and no longer ${inUse}/.`] : []),
    ...(mount === authMount(policy)
      ? []
      : [`To use it, set method: oidc and mount: ${mount} under vault.auth.`]),
    ...(kvMount === kvMountOf(policy.vault)
      ? []
      : [`For approvals and run keys, set vault.mount: ${kvMount} in the policy.`]),
    ...new Set(outside.map(({ path }) => `${path} is outside the layout. ${advice}`)),
  ];
}

/** The roles that an earlier set-up made: each has the policy of its own name. An admin's own roles are left alone. */
async function staleRoles(
  browser: Browser,
  mount: string,
  roles: string[],
  wanted: string[],
): Promise<string[]> {
  const isOurName = (role: string): boolean =>
    role.startsWith(RULE_ROLE_PREFIX) || TIERS.some((tier) => tier === role);
  const stale: string[] = [];
  for (const role of roles.filter((each) => isOurName(each) && !wanted.includes(each))) {
    const policies = digList(await browser.read(`auth/${mount}/role/${role}`), "token_policies");
    if (policies.includes(policyName(mount, role).toLowerCase())) stale.push(role);
  }
  return stale;
}

/** Reads Vault and changes nothing. Where the browser has no session, the plan is for a new pool on KV v2. */
export async function planSetup(
  policy: Policy,
  options: SetupOptions,
  env: Env,
  browser: Browser,
): Promise<Planned> {
  const { pool } = policy;
  if (!pool) throw new Fault("policy", "the policy names no pool");
  const { mount, oidc } = authMountFor(policy, options);
  const isEnabled = dig(await browser.read("sys/auth"), `${mount}/`) !== undefined;
  const earlier = (path: string): Promise<unknown> =>
    isEnabled ? browser.read(path) : Promise.resolve(undefined);
  const roles = isEnabled ? await browser.list(`auth/${mount}/role`) : [];
  const { trust, notes } = planTrust(policy, options, oidc, mount, await earlier(`auth/${mount}/config`));

  const tierText = digText(await earlier(`sys/policies/acl/${policyName(mount, "build")}`), "policy");
  const inUse = MOUNT_IN_TIER_POLICY.exec(tierText ?? "")?.[1];
  const kvMount = kvMountFor(policy, options, inUse);
  const [found, isNeeded] = [await browser.mountOf(`${kvMount}/x`), needsKvMount(policy, kvMount)];
  if (isNeeded) await checkKvMount(kvMount, found, roles.length > 0, browser);

  const mountOf = mountFinder(policy, browser, kvMount);
  const places = guardPlaces(policy).flatMap(({ place }) => guardPathsOf(policy, place));
  const guardPaths = await Promise.all(
    [...new Set(places)].map(async (path) => apiPath(await mountOf(path), path)),
  );
  const appKey = keyReference(policy);
  const appKeyPath = appKey?.store === "vault" ? apiPath(await mountOf(appKey.path), appKey.path) : undefined;
  const rules = policy.vault?.grants === "rules" ? await ruleGrants(policy, browser, mountOf) : undefined;
  const stale = await staleRoles(browser, mount, roles, rules?.map(({ role }) => role) ?? [...TIERS]);
  const bound = await Promise.all([GUARD_ROLE, "build"].map((role) => earlier(`auth/${mount}/role/${role}`)));
  const limits = rules ? [...rules.flatMap((grant) => grant.notes), ...runKeyNotes(policy)] : [];
  const [audience] = audiencesOf(policy, env);
  return {
    policy,
    authMount: mount,
    trust,
    rules,
    limits,
    isLive: roles.length > 0,
    audiences: [
      ...new Set([...bound.flatMap((role) => digList(role, "bound_audiences").map(String)), audience]),
    ],
    layout: {
      ...{ kvMount, pool, oidc, guardPaths, appKeyPath, accessor: ACCESSOR_VARIABLE },
      kvVersion: found ? found.kv : isNeeded ? "2" : undefined,
      nestedGroups: policy.gitlab !== undefined,
    },
    missing: [
      ...(isNeeded && !found ? [`sys/mounts/${kvMount}`] : []),
      ...(isEnabled ? [] : [`sys/auth/${mount}`]),
    ],
    // The policy goes first, since a role that is left over is found again by the next run.
    removals: (options.remove === false ? [] : stale).flatMap((role) => [
      `sys/policies/acl/${policyName(mount, role)}`,
      `auth/${mount}/role/${role}`,
    ]),
    notes: [
      ...notes,
      ...(rules ? limits : layoutNotes(policy, mount, kvMount, inUse)),
      ...(options.remove === false && stale.length > 0
        ? [
            `The pool's key can still use the roles ${stale.join(", ")}. Run this without --no-remove once no runner needs them.`,
          ]
        : []),
    ],
  };
}
